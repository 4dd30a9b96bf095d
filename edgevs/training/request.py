"""The names that a user gave, as signals. It needs no decoding, so that a typo is answered at once."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from edgevs.data.corpus import Corpus
from edgevs.model.card import Card
from edgevs.model.settings import Settings
from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.bundle.spec import Complaints, SensorSpec
from edgevs_runtime.bus.signals import Signal, find_signal, matches_any
from edgevs_runtime.ticks.derived import operands_of

log = logging.getLogger("edgevs")
_SENSOR = "is a sensor, and so will not be on the vehicle. Choose another input"
_REFERENCE = "comes from the reference, which will not be on the vehicle. Choose another input"


@dataclass(frozen=True)
class Names:
    """As typed."""

    sensors: Sequence[str]
    exclude: Sequence[str] = ()
    only: Sequence[str] = ()
    include: Mapping[str, Sequence[str]] = field(default_factory=dict)
    measured: Sequence[str] = ()
    together: Sequence[Sequence[str]] = ()


@dataclass(frozen=True)
class Request:
    sensors: list[Signal]
    allowed: list[Signal]  # as inputs
    together: list[list[str]]
    included: dict[str, list[str]]  # by sensor: the inputs that it must have
    withheld: dict[str, list[str]] = field(default_factory=dict)  # by sensor: the allowed ones that it may not have


def resolve(corpus: Corpus, names: Names, settings: Settings, base: Card | None = None) -> Request:
    sensors = _sensors(corpus, names.sensors, base if settings.transfer == "frozen" else None)
    if names.measured and not settings.lead:
        raise EdgevsError("--measured lets a signal be forecast from itself, which needs a forecast. Add --lead TICKS")
    staying = {_among(sensors, name) for name in names.measured}
    leaving = [sensor for sensor in sensors if sensor.name not in staying]
    if base:
        if settings.transfer == "frozen":
            _warn_of_lost_inputs(base, leaving)
        leaving += [card.sensor.signal for name, card in base.sensors.items() if name not in staying]
    exclude, only = (_patterns(corpus, *given) for given in ((names.exclude, "--exclude"), (names.only, "--only")))
    trained = [sensor.name for sensor in sensors]
    leaving += [corpus.signals[name] for name in corpus.spec.sensors if name in corpus.signals and name not in trained]
    barred = _barred(corpus, leaving, exclude)
    _check_spec(corpus, trained, staying, barred)
    included = _included(corpus, sensors, names.include, barred)
    for name in (name for name in trained if corpus.spec.of(name).include):
        included[name] = list(dict.fromkeys([*corpus.spec.of(name).include, *included.get(name, [])]))
    required = {name for own in included.values() for name in own}
    usable = [signal for signal in corpus.signals.values() if signal.name not in barred]
    allowed = [signal for signal in usable if not only or matches_any(signal, only) or signal.name in required]
    if only and not allowed:
        raise EdgevsError(f"--only {' '.join(names.only)} leaves no signal as an input. edgevs inspect lists the names")
    withheld = {name: _withheld(corpus.spec.of(name), allowed, included.get(name, [])) for name in trained}
    groups = _groups(sensors, names.together)
    for group in (group for group in groups if any(withheld[name] != withheld[group[0]] for name in group)):
        raise EdgevsError(
            f"--together {','.join(group)}: they share their inputs, so the spec must give them the same only and "
            "exclude. Make those alike, or leave --together out"
        )
    allowed = [signal for signal in allowed if not all(signal.name in own for own in withheld.values())]
    return Request(sensors, allowed, groups, included, {name: sorted(own) for name, own in withheld.items() if own})


def _withheld(own: SensorSpec, signals: list[Signal], included: list[str]) -> set[str]:
    unwanted = (s for s in signals if matches_any(s, own.exclude) or (own.only and not matches_any(s, own.only)))
    return {signal.name for signal in unwanted} - set(included)


def _check_spec(corpus: Corpus, trained: list[str], staying: set[str], barred: Mapping[str, str]) -> None:
    spec, complaints = corpus.spec, Complaints(corpus.spec.file)
    for name, formula in corpus.formulas.items():
        for operand in (operand for operand in operands_of(formula) if barred.get(operand) in (_SENSOR, _REFERENCE)):
            complaints.add(spec.lines[name], f"{name}: {operand} {barred[operand]}")
    for sensor, own in ((name, spec.of(name)) for name in trained):
        for name in own.include:
            if name not in corpus.signals:
                complaints.add(own.lines["include"], f"include: {name} is not in the logs. Add logs that have it")
            elif name in barred:
                complaints.add(own.lines["include"], f"include: {name} {barred[name]}")
            elif matches_any(corpus.signals[name], own.exclude):
                complaints.add(own.lines["include"], f"include: {name} is in exclude too. Drop one of the two")
        for key in ("valid", "ignore", "lag", "kind") if sensor in staying else ():
            if getattr(own, key) != getattr(SensorSpec(), key):
                complaints.add(own.lines[key], f"{key}: with --measured, {sensor} is an input as it is. Leave it out")
    complaints.raise_any()


def _among(sensors: list[Signal], name: str) -> str:
    return find_signal(name, sensors, "--sensors", "sensor").name


def _sensors(corpus: Corpus, names: Sequence[str], added_to: Card | None) -> list[Signal]:
    found = corpus.find_sensors(names)
    if absent := [sensor.name for sensor in found if sensor.name not in corpus.signals]:
        raise EdgevsError(
            f"{absent[0]} is in the database but never appears in the logs. "
            "Choose among those that edgevs inspect lists"
        )
    if derived := [sensor.name for sensor in found if sensor.name in corpus.formulas]:
        raise EdgevsError(f"{derived[0]} is a derived signal, which needs no estimate. Name a recorded one")
    new = [sensor for sensor in found if added_to is None or sensor.name not in added_to.sensors]
    if not new:
        raise EdgevsError("the model has those sensors already. Name a new one, or train without --from")
    return new


def _warn_of_lost_inputs(base: Card, leaving: list[Signal]) -> None:
    for sensor in leaving:
        if users := [name for name, card in base.sensors.items() if sensor.name in card.sensor.inputs]:
            message = "%s is an input of %s, which will be degraded if the physical sensor is removed"
            log.warning(message, sensor.name, listed(users))


def _groups(sensors: list[Signal], together: Sequence[Sequence[str]]) -> list[list[str]]:
    groups = [list(dict.fromkeys(_among(sensors, name) for name in group)) for group in together]
    if len({name for group in groups for name in group}) < sum(map(len, groups)):
        raise EdgevsError("a sensor is in two --together groups. Put them all in one")
    return [group for group in groups if len(group) > 1]


def _patterns(corpus: Corpus, given: Sequence[str], option: str) -> list[str]:
    described = [*corpus.signals.values(), *(signal for database in corpus.databases for signal in database.signals)]
    patterns = corpus.as_patterns(given)
    idle = [pattern for pattern in patterns if not any(matches_any(signal, [pattern]) for signal in described)]
    if option == "--exclude" or len(idle) < len(patterns):  # an --only that matches nothing at all is an error
        for pattern in idle:
            log.warning("%s %s matches no signal", option, pattern)
    return patterns


def _barred(corpus: Corpus, leaving: list[Signal], exclude: list[str]) -> dict[str, str]:
    """The signals that can be no inputs, each with why, and what to do about it."""
    by_message: dict[str, list[Signal]] = {}
    for sensor in leaving:
        by_message.setdefault(sensor.message or sensor.name, []).append(sensor)
    signals = corpus.signals.values()
    switches = {(signal.message, page.switch) for signal in signals if signal.layout for page in signal.layout.pages}
    barred = {}
    for signal in signals:
        if any(_overlap(signal, sensor) for sensor in by_message.get(signal.message or signal.name, [])):
            barred[signal.name] = _SENSOR
        elif signal.name in corpus.reference_columns:
            barred[signal.name] = _REFERENCE
        elif signal.layout and (signal.message, signal.layout.bits) in switches:
            barred[signal.name] = "is a multiplexer, which measures nothing. Choose another input"
        elif matches_any(signal, exclude):
            barred[signal.name] = "is left out by --exclude. Drop one of the two options"
    return barred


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


def _included(
    corpus: Corpus, sensors: list[Signal], include: Mapping[str, Sequence[str]], barred: Mapping[str, str]
) -> dict[str, list[str]]:
    included: dict[str, list[str]] = {}
    for sensor, names in include.items():
        own = included.setdefault(_among(sensors, sensor), [])
        for name in (signal.name for signal in corpus.find_sensors(names)):
            if name not in corpus.signals:
                raise EdgevsError(f"--include {sensor}={name}: it never appears in the logs. Add logs that have it")
            if name in barred:
                raise EdgevsError(f"--include {sensor}={name}: it {barred[name]}")
            if name not in own:
                own.append(name)
    return included
