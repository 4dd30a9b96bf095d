"""The spec by which a replay is judged: the one that is given, or else the bundle's."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from edgevs_runtime.base.errors import listed
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.spec import SensorSpec, Spec, resolve_spec
from edgevs_runtime.bundle.truth import is_about
from edgevs_runtime.bus.signals import Signal, named
from edgevs_runtime.recordings.drives import Drive
from edgevs_runtime.ticks.expressions import parse

log = logging.getLogger("edgevs")
_OF_THE_TRUTH = ("valid", "ignore", "lag")
_OF_THE_INPUTS = ("include", "only", "exclude")
_OF_THE_MODEL = (*_OF_THE_INPUTS, "bounds", "kind")


def names_of(drive: Drive) -> list[str]:
    """By which an `ignore` may name it."""
    return [drive.name, *(str(source.path) for source in drive.sources)]


def spec_for_replay(bundle: Bundle, given: Spec | None, drives: Sequence[Drive], only: Sequence[str] | None) -> Spec:
    """`only` has the sensors, if some were chosen. What a given spec does not say of the truth stays as in training."""
    manifest = bundle.manifest
    stored = manifest.spec or Spec()
    if given is None:
        return stored
    sensors = [manifest.sensors[name].signal for name in only or manifest.sensors]
    if only:
        given = replace(given, sensors={typed: own for typed, own in given.sensors.items() if named(typed, sensors)})
    columns = [column for drive in drives if drive.is_table for column in drive.signals]
    signals = {signal.name: signal for signal in [*columns, *stored.signals.values(), *manifest.signals]}
    spec = resolve_spec(_with_needed_derived(given), sensors, list(signals.values()), str(bundle.path))
    _say_what_is_unused(spec, stored, drives)
    merged = {name: _with_truth_of(stored.of(name), spec.of(name)) for name in stored.sensors | spec.sensors}
    return replace(spec, sensors=merged, max_ages=stored.max_ages)


def _with_needed_derived(spec: Spec) -> Spec:
    """Only those that a `when` reads, since a bundle cannot know the signals of the others."""
    waiting = [requirement.when for own in spec.sensors.values() for requirement in own.require if requirement.when]
    needed: dict[str, str] = {}
    while waiting:
        new = {name: spec.derived[name] for name in parse(waiting.pop()).names if name in spec.derived.keys() - needed}
        needed |= new
        waiting += new.values()
    return replace(spec, derived=needed)


def _with_truth_of(stored: SensorSpec, given: SensorSpec) -> SensorSpec:
    return replace(given, **{key: getattr(stored, key) for key in _OF_THE_TRUTH if key not in given.lines})


def _differs(given: SensorSpec, trained: SensorSpec, key: str) -> bool:
    typed, stored = getattr(given, key), getattr(trained, key)
    if key not in _OF_THE_INPUTS:
        return bool(typed != stored)
    return {_as_stored(entry, stored) for entry in typed} != set(stored)


def _as_stored(typed: str, stored: Sequence[str]) -> str:
    """A training stores a pattern as it is, and a name in full. A bundle knows no more of a signal that it lacks."""
    if typed in stored or _is_pattern(typed):
        return typed
    names = [name for name in stored if not _is_pattern(name)]
    found = named(typed, [Signal(name, message=name.partition(".")[0] if "." in name else "") for name in names])
    return found[0].name if found else typed


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def _say_what_is_unused(spec: Spec, stored: Spec, drives: Sequence[Drive]) -> None:
    for name, own in spec.sensors.items():
        trained = stored.of(name)
        if new := [key for key in _OF_THE_MODEL if key in own.lines and _differs(own, trained, key)]:
            log.warning(
                "%s: %s was trained without this %s. Train it again with --spec", spec.file, name, listed(new, 5)
            )
        in_training = {ignored.drive for ignored in trained.ignore}
        for ignored in own.ignore:
            if ignored.drive not in in_training and not any(is_about(ignored, names_of(drive)) for drive in drives):
                log.warning("%s, line %d: '%s' is none of these drives", spec.file, ignored.line, ignored.drive)
    if not any(own.require for own in spec.sensors.values()):
        log.warning("%s requires nothing of these sensors", spec.file)
