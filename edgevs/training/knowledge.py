"""A spec, applied to a training: checked against the files before they are decoded, and then put to work on them."""

import difflib
import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from edgevs.data import suspicions, truths
from edgevs.data.corpus import Corpus
from edgevs.data.limits import max_age
from edgevs.model.card import Card
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.bundle.spec import Complaints, SensorSpec, Spec, with_sensors, with_signals
from edgevs_runtime.bundle.truth import is_about
from edgevs_runtime.bus.signals import Signal, find_signal, matches_any
from edgevs_runtime.ticks.formulas import Formula

log = logging.getLogger("edgevs")
_OPEN_WHEN_ADAPTING = ("valid", "ignore", "lag", "bounds", "require")


def with_spec(corpus: Corpus, spec: Spec | None, base: Card | None = None) -> Corpus:
    """With the spec in full names, and its derived signals among the others. They have no values yet."""
    if spec is not None:
        corpus = _with_names(corpus, spec)
    if base is not None:
        _check_derived_as_before(corpus, base)
    return corpus


def _with_names(corpus: Corpus, spec: Spec) -> Corpus:
    complaints = Complaints(spec.file)
    for name in (name for name in spec.derived if name in corpus.signals):
        complaints.add(spec.lines[name], f"{name}: the drives have a signal of that name. Choose another")
    spec = with_signals(spec, list(corpus.signals.values()), "the drives", complaints)
    for subject, expression, line in spec.expressions:
        with complaints.at(line, subject):
            Formula(spec.tree(expression), corpus.period)  # a delay's limit depends on the period
    signals = corpus.signals | {name: Signal(name) for name in spec.derived}
    formulas = {name: str(spec.tree(expression)) for name, expression in spec.derived.items()}
    corpus = replace(corpus, signals=signals, formulas=formulas)
    sensors = _in_full_names(corpus, spec, complaints)
    complaints.raise_any()
    return replace(corpus, spec=replace(spec, sensors=sensors))


def _in_full_names(corpus: Corpus, spec: Spec, complaints: Complaints) -> dict[str, SensorSpec]:
    found: dict[str, SensorSpec] = {}
    for typed, own in spec.sensors.items():
        own = _with_known_inputs(corpus, own, complaints)
        with complaints.at(own.lines.get("", 0)):
            [signal] = corpus.find_sensors([typed])
            if signal.name in found:
                raise EdgevsError(f"{signal.name} is described in line {found[signal.name].lines['']} too. Join them")
            found[signal.name] = own
    return found


def _with_known_inputs(corpus: Corpus, own: SensorSpec, complaints: Complaints) -> SensorSpec:
    """An entry that fits nothing is an error, since a misspelt `exclude` would let its signal in."""
    described = [*corpus.signals.values(), *(signal for database in corpus.databases for signal in database.signals)]
    only, exclude = corpus.as_patterns(own.only), corpus.as_patterns(own.exclude)
    for key, patterns in (("only", only), ("exclude", exclude)):
        for pattern in (p for p in patterns if not any(matches_any(signal, [p]) for signal in described)):
            with complaints.at(own.lines[key], key):
                meant = find_signal(pattern, list(corpus.signals.values()), corpus.description)
                raise EdgevsError(f"'{pattern}' matches no signal. Did you mean {meant.name}?")
    include = []
    for name in own.include:
        with complaints.at(own.lines["include"], "include"):
            include += [signal.name for signal in corpus.find_sensors([name])]
    return replace(own, include=tuple(include), only=tuple(only), exclude=tuple(exclude))


def warn_of_absent_drives(corpus: Corpus, sensors: Collection[str]) -> None:
    """It is no error, since a spec also speaks of the drives that are kept for `replay`."""
    names = [truths.file_names(stored) for stored in corpus.drives]
    stems = [Path(own[1]).stem for own in names]
    for ignored in (ignored for name in sensors for ignored in corpus.spec.of(name).ignore):
        if not any(is_about(ignored, own) for own in names):
            nearest = difflib.get_close_matches(ignored.drive, stems, 1, 0)[0]
            message = "%s, line %d: ignore: no drive '%s' is in this training. The nearest name is %s"
            log.warning(message, corpus.spec.file, ignored.line, ignored.drive, nearest)


def with_clean_truths(corpus: Corpus, names: Sequence[str], earlier: Mapping[str, Classes]) -> Corpus:
    """Of stored drives. A model that goes on learning keeps its `earlier` classes, which are its scale."""
    sensors = {name: corpus.spec.of(name) for name in names}
    corpus = truths.with_valid_truths(corpus, sensors)
    classes = {}
    for name, own in sensors.items():
        if own.kind == "class":
            classes[name] = earlier.get(name) or truths.classes_of(corpus, name)
        elif suspicions.looks_like_a_class(corpus, name):
            if "kind" not in own.lines:
                suspicions.point_out_class(name)
        else:
            suspicions.warn_of_breakages(corpus, name)
            _warn_of_narrow_bounds(corpus, name, own)
    return truths.with_classes(truths.with_timely_truths(corpus, sensors), classes)


def _warn_of_narrow_bounds(corpus: Corpus, name: str, own: SensorSpec) -> None:
    profile = corpus.profile(name)
    if own.bounds is None or profile.low is None or profile.high is None:
        return
    slack = 0.01 * (profile.high - profile.low)
    if profile.low < own.bounds[0] - slack or profile.high > own.bounds[1] + slack:
        message = "%s, line %d: bounds: %s was recorded from %g to %g, and no estimate will reach beyond its bounds"
        log.warning(message, corpus.spec.file, own.lines["bounds"], name, profile.low, profile.high)


def as_specified(corpus: Corpus, sensor: Sensor) -> Sensor:
    name = sensor.signal.name
    return replace(sensor, bounds=corpus.spec.of(name).bounds, classes=corpus.classes.get(name))


def inherited_spec(base: Card, sensors: Sequence[str]) -> Spec | None:
    """What still holds of an earlier model's spec when these of its sensors go on learning, from other drives."""
    if base.spec is None:
        return None
    read = {name for sensor, card in base.sensors.items() if sensor in sensors for name in card.sensor.inputs}
    spec = base.spec.for_sensors(sensors, read)
    return replace(spec, sensors={name: replace(own, ignore=()) for name, own in spec.sensors.items()})


def spec_for_adapting(base: Card, sensors: Sequence[str], given: Spec | None) -> Spec | None:
    """The earlier model's, with the keys that are `given` in their place. Its choice of inputs is made already."""
    spec = inherited_spec(base, sensors) or Spec()
    entries = {name: replace(own, include=(), only=(), exclude=()) for name, own in spec.sensors.items()}
    if given is None:
        return replace(spec, sensors=entries) if spec.file else None
    complaints = Complaints(given.file)
    given = with_sensors(given, [card.sensor.signal for card in base.sensors.values()], "the model", complaints)
    for name, own in given.sensors.items():
        if "kind" in own.lines and own.kind != spec.of(name).kind and name in sensors:
            complaints.add(own.lines["kind"], "kind: --adapt keeps a sensor's kind. Train anew to change it")
        earlier = entries.get(name, SensorSpec())
        changes = {key: getattr(own, key) for key in _OPEN_WHEN_ADAPTING if key in own.lines}
        entries[name] = replace(earlier, **changes, lines=earlier.lines | own.lines)
    complaints.raise_any()
    text = given.text if spec.text in ("", given.text) else f"{spec.text}\n# And when it was adapted:\n{given.text}"
    entries = {name: own for name, own in entries.items() if name in sensors}
    return Spec(given.file, text, spec.derived | given.derived, entries, spec.lines | given.lines)


def spec_to_store(corpus: Corpus, sensors: Collection[str], added_to: Card | None) -> Spec | None:
    """For the model's `sensors`, with the age limits that a `when` needs."""
    spec, earlier = corpus.spec, added_to.spec if added_to else None
    if not spec.file:
        return earlier
    ages = {s.name: max_age(s, corpus.profile(s.name), corpus.period) for s in spec.signals.values()}
    own = {name: entry for name, entry in spec.sensors.items() if name in sensors}
    spec = replace(spec, file=Path(spec.file).name, sensors=own, max_ages=ages)
    if earlier is None:
        return spec
    parts = ("derived", "sensors", "lines", "signals", "max_ages")
    return replace(spec, **{part: getattr(earlier, part) | getattr(spec, part) for part in parts})


def _check_derived_as_before(corpus: Corpus, base: Card) -> None:
    """One name is one input, in the earlier model and in the new one."""
    earlier = {name: entry.formula for name, entry in base.inputs.items()}
    if base.spec:
        earlier |= {name: str(base.spec.tree(expression)) for name, expression in base.spec.derived.items()}
    for name in (name for name in earlier if name in corpus.signals):
        if corpus.formulas.get(name, "") != earlier[name]:
            place = f"{corpus.spec.file}, line {corpus.spec.lines[name]}: " if name in corpus.formulas else ""
            was = earlier[name] or "a recorded signal"
            raise EdgevsError(f"{place}{name} is {was} in the earlier model. Keep that, or give it another name")
