"""What a training is asked to do, checked against the data."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from edgevs.data.corpus import Corpus
from edgevs.data.examples import ExampleSource
from edgevs.data.limits import measure_limits
from edgevs.data.splitting import Split, split
from edgevs.model.card import Card
from edgevs.model.settings import Settings
from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.bus.signals import Signal, find_signal, matches_any
from edgevs_runtime.ticks.history import Limits

log = logging.getLogger("edgevs")
FEWEST_TRUTHS = 10


@dataclass(frozen=True)
class Request:
    sensors: list[Signal]
    allowed: list[Signal]
    together: list[list[str]]


@dataclass(frozen=True)
class Problem:
    source: ExampleSource  # with every candidate as a signal
    split: Split
    together: list[list[str]]


def resolve(
    corpus: Corpus,
    sensors: Sequence[str],
    exclude: Sequence[str],
    measured: Sequence[str],
    together: Sequence[Sequence[str]],
    settings: Settings,
    base: Card | None,
) -> Request:
    """Names to signals. It needs no decoding, so that a typo is answered at once."""
    found, signals = corpus.find_sensors(sensors), list(corpus.signals.values())
    if absent := [sensor.name for sensor in found if sensor.name not in corpus.signals]:
        raise EdgevsError(
            f"{absent[0]} is in the database but never appears in the logs. "
            f"Choose among those that edgevs inspect lists"
        )
    if measured and not settings.lead:
        raise EdgevsError("--measured lets a signal be forecast from itself, which needs a forecast. Add --lead TICKS")
    earlier = [card.sensor.signal for card in base.sensors.values()] if base else []
    if base:
        found = [sensor for sensor in found if sensor.name not in base.sensors]
        if not found:
            raise EdgevsError("the model has those sensors already. Name a new one, or train without --from")
    staying = {find_signal(name, found, "--sensors", "sensor").name for name in measured}
    if used := [s.name for s in found if base and s.name in base.inputs and s.name not in staying]:
        users = [name for name, card in base.sensors.items() if used[0] in card.sensor.inputs] if base else []
        log.warning(
            "%s is an input of %s, which will be degraded if the physical sensor is removed", used[0], listed(users)
        )
    groups = [
        list(dict.fromkeys(find_signal(n, found, "--sensors", "sensor").name for n in group)) for group in together
    ]
    if len({name for group in groups for name in group}) < sum(map(len, groups)):
        raise EdgevsError("a sensor is in two --together groups. Put them all in one")
    described = signals + [signal for database in corpus.databases for signal in database.signals]
    exclude = corpus.as_patterns(exclude)
    for pattern in exclude:
        if not any(matches_any(signal, [pattern]) for signal in described):
            log.warning("--exclude %s matches no signal", pattern)
    removed: dict[str, list[Signal]] = {}  # by message
    for sensor in (sensor for sensor in found + earlier if sensor.name not in staying):
        removed.setdefault(sensor.message or sensor.name, []).append(sensor)
    switches = {(s.message, page.switch) for s in signals if s.layout for page in s.layout.pages}
    allowed = [
        signal
        for signal in signals
        if not matches_any(signal, exclude)
        and signal.name not in corpus.reference_columns
        and not (signal.layout and (signal.message, signal.layout.bits) in switches)
        and not any(_overlap(signal, sensor) for sensor in removed.get(signal.message or signal.name, []))
    ]
    return Request(found, allowed, [group for group in groups if len(group) > 1])


def _overlap(signal: Signal, sensor: Signal) -> bool:
    """Whether a signal of the sensor's message is the sensor itself, under its own name or another."""
    if signal.layout is None or sensor.layout is None:
        return signal.name == sensor.name
    apart = any(
        a.switch == b.switch and not set(a.values) & set(b.values)
        for a in signal.layout.pages
        for b in sensor.layout.pages
    )
    return not apart and bool(signal.layout.bits.mask & sensor.layout.bits.mask)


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
    return Problem(source, parts, request.together)


def _inherited(corpus: Corpus, names: list[str], base: Card | None) -> dict[str, Limits]:
    """Signals that the earlier model reads stay as it knows them."""
    shared = {name: base.inputs[name] for name in names if name in base.inputs} if base else {}
    for name, entry in shared.items():
        ours, theirs = corpus.signals[name].layout, entry.signal.layout
        if ours and theirs and vars(ours) | {"bus": ""} != vars(theirs) | {"bus": ""}:
            raise EdgevsError(
                f"{name} is laid out differently than when the model was trained. Use the same database, or train anew"
            )
    return {name: entry.limits for name, entry in shared.items()}
