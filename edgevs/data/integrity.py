"""Gives a model's inputs the rules that its training logs keep to: alive counters, checksums, and one sender.

No training frame fails them, so the stored ticks do not depend on them, and only the chosen inputs need them.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from edgevs.data import store
from edgevs.data.cache import cache_path
from edgevs.data.corpus import Corpus
from edgevs_runtime.base.errors import counted, listed
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.learning import Recording, learn_rules, rejected_by, with_rules
from edgevs_runtime.bus.signals import Integrity
from edgevs_runtime.recordings.drives import Drive

log = logging.getLogger("edgevs")


def with_integrity(corpus: Corpus, inputs: Mapping[str, Input], earlier: Mapping[str, Input]) -> dict[str, Input]:
    """`inputs` with their rules. An `earlier` model's messages keep theirs, unless these logs break them."""
    logs = [stored.drive for stored in corpus.drives if not stored.drive.is_table]
    recordings = [Recording(drive.signals, partial(_frames, drive)) for drive in logs]
    known = {entry.signal.message: entry.signal.layout.integrity for entry in earlier.values() if entry.signal.layout}
    new = sorted({entry.signal.message for entry in inputs.values() if entry.signal.layout} - set(known))
    rules = _still_kept({message: rule for message, rule in known.items() if rule}, recordings)
    if new and recordings:
        path = cache_path("surveys", "rules", [stored.folder.name for stored in corpus.drives], new, sorted(inputs))
        learned = store.recall(path, dict[str, Integrity])
        if learned is None:
            learned = learn_rules(recordings, new, measured=inputs)
            store.remember(path, learned)
        _report(learned, new)
        rules |= learned
    return {name: replace(entry, signal=with_rules(entry.signal, rules)) for name, entry in inputs.items()}


def _frames(drive: Drive) -> Iterator[Frames]:
    for source in drive.sources:
        yield from source.frames()


def _still_kept(rules: dict[str, Integrity], recordings: list[Recording]) -> dict[str, Integrity]:
    reasons: dict[str, set[str]] = defaultdict(set)
    for recording in recordings:
        for message, counts in rejected_by(rules, recording).items():
            reasons[message].update(counts)
    if broken := sorted(message for message, own in reasons.items() if own != {"senders"}):
        log.warning("these logs break the alive counter or checksum of %s, so it is no longer checked", listed(broken))
    if contested := sorted(reasons.keys() - broken):
        log.warning("in these logs %s seems to have two senders, so that is no longer checked", listed(contested))
    return {
        message: replace(rule, senders=None) if message in contested else rule
        for message, rule in rules.items()
        if message not in broken
    }


def _report(rules: dict[str, Integrity], messages: list[str]) -> None:
    uncounted = [message for message in messages if message not in rules or not rules[message].counter]
    unwatched = [message for message in messages if message not in rules or not rules[message].senders]
    log.info(
        "of %s, %d will be checked by an alive counter and %d by a checksum%s. %s",
        counted(len(messages), "input message"),
        len(messages) - len(uncounted),
        sum(rule.checksum is not None for rule in rules.values()),
        f"; no counter was found in {listed(uncounted)}" if uncounted else "",
        f"A second sender would go unnoticed on {listed(unwatched)}"
        if unwatched
        else "All are watched for a second sender",
    )
