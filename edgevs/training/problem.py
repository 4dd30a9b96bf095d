"""What a training is asked to do, checked against the data."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

from edgevs.data.corpus import Corpus
from edgevs.data.examples import ExampleSource
from edgevs.data.limits import measure_limits
from edgevs.data.splitting import Split, split
from edgevs.model.card import Card
from edgevs.model.settings import Settings
from edgevs.training.request import Request
from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.ticks.history import Limits

log = logging.getLogger("edgevs")
FEWEST_TRUTHS = 10


@dataclass(frozen=True)
class Problem:
    source: ExampleSource  # with every candidate as a signal
    split: Split
    together: list[list[str]]
    included: dict[str, list[str]]

    def required(self, sensor: str) -> list[str]:
        return self.included.get(sensor, [])

    def under(self, settings: Settings) -> "Problem":
        """With the windows that these settings read."""
        return replace(self, source=replace(self.source, window=settings.window, lead=settings.lead))


def pose(corpus: Corpus, request: Request, settings: Settings, base: Card | None) -> Problem:
    """The stored data's split, and the signals that are fit to be inputs."""
    names = [sensor.name for sensor in request.sensors]
    for sensor in request.sensors:
        profile = corpus.profile(sensor.name)
        if not profile.samples:
            raise EdgevsError(
                f"{sensor.name} never appears with a valid value. Choose among those that edgevs inspect lists"
            )
        if profile.low == profile.high:
            raise EdgevsError(
                f"{sensor.name} never changes (it is always {profile.low:g}), so there is nothing to learn. "
                f"Add drives in which it does"
            )
    parts = split(corpus, names, settings.window.ticks + settings.lead)
    sensors = measure_limits(corpus, parts.training, names, as_rates=False)
    if flat := [name for name in names if name not in sensors]:
        raise EdgevsError(
            f"{flat[0]} changes only in the part that is held out for validation. Add drives in which it changes"
        )
    useless = ("absent", "constant", "counter", "checksum")
    fit = [signal.name for signal in request.allowed if corpus.profile(signal.name).kind(signal) not in useless]
    signals = measure_limits(corpus, parts.training, fit, settings.rates) | _inherited(corpus, fit, base)
    _check_included(corpus, request, signals)
    if not signals:
        raise EdgevsError(
            "no signal is left as an input: all are sensors, excluded, constant, counters or checksums. Exclude fewer"
        )
    log.info(
        "%s, %s, %s; validating on %s",
        counted(len(corpus.drives), "drive"),
        counted(sum(map(len, corpus.drives)), "tick"),
        counted(len(signals), "candidate input"),
        parts.description,
    )
    source = ExampleSource(corpus, settings.window, settings.lead, signals, sensors)
    for stretches, part in ((parts.training, "training"), (parts.validation, "validation")):
        if scarce := source.sensors_with_fewer_truths(stretches, FEWEST_TRUTHS):
            raise EdgevsError(
                f"{scarce[0]} has fewer than {FEWEST_TRUTHS} values in the {part} part. Record it for longer"
            )
    for name, count in source.spikes(parts.validation).items():
        if count:
            log.warning("%s: validation leaves out %s as brief corrupt spikes", name, counted(count, "tick"))
    return Problem(source, parts, request.together, request.included)


def _check_included(corpus: Corpus, request: Request, usable: Collection[str]) -> None:
    for sensor, names in request.included.items():
        for name in (name for name in names if name not in usable):
            kind = corpus.profile(name).kind(corpus.signals[name])
            causes = {
                "absent": "never appears with a valid value",
                "counter": "is a counter",
                "checksum": "is a checksum",
            }
            cause = causes.get(kind, "never changes in the drives that train")
            raise EdgevsError(f"--include {sensor}={name}: it {cause}, so nothing can be learnt from it. Leave it out")


def _inherited(corpus: Corpus, names: list[str], base: Card | None) -> dict[str, Limits]:
    """Signals that the earlier model reads stay as it knows them."""
    shared = {name: base.inputs[name] for name in names if name in base.inputs} if base else {}
    for name, entry in shared.items():
        ours, theirs = corpus.signals[name].layout, entry.signal.layout
        if ours and theirs and not ours.reads_like(theirs):
            raise EdgevsError(
                f"{name} is laid out differently than when the model was trained. Use the same database, or train anew"
            )
    return {name: entry.limits for name, entry in shared.items()}
