"""All that a replay takes from one drive before any sensor runs: its ticks, its truth and its conditions."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.manifest import Linear, Manifest, with_operands
from edgevs_runtime.bundle.spec import Spec
from edgevs_runtime.bundle.truth import clean_truth, is_no_truth, seconds_into
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Drive
from edgevs_runtime.recordings.references.joined import JoinedDrive
from edgevs_runtime.replay.class_scales import as_codes
from edgevs_runtime.replay.recorded import Recorded
from edgevs_runtime.replay.specs import names_of
from edgevs_runtime.replay.spill import Spill
from edgevs_runtime.replay.traces import corrupt_spikes
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.ticks.expressions import Node
from edgevs_runtime.ticks.formulas import holds
from edgevs_runtime.ticks.history import ON_CHANGE, History
from edgevs_runtime.ticks.lags import held_values, response

log = logging.getLogger("edgevs")
_TICKS_AT_ONCE = 256


@dataclass(frozen=True)
class ReadDrive:
    """Each array has a value for every row of `recorded`. A forecast's are those at the time that it is for."""

    name: str
    fingerprints: tuple[str, ...]  # of its files
    rejected: dict[str, dict[str, int]]
    references: list[dict[str, object]]
    recorded: Recorded
    seconds: np.ndarray  # into the drive
    truths: dict[str, np.ndarray]
    measurements: dict[str, np.ndarray]  # of the physical sensors as they come, without what the spec rules out
    linears: dict[str, np.ndarray]
    conditions: dict[str, np.ndarray]  # where each `when` holds, by its text


def read_drive(drive: Drive, pipeline: Pipeline, spec: Spec, buses: Mapping[str, str], spill: Spill) -> ReadDrive:
    manifest, sensors = pipeline.bundle.manifest, list(pipeline.rates)
    whens = {each.when: spec.tree(each.when) for name in sensors for each in spec.of(name).require if each.when}
    in_whens = [name for tree in whens.values() for name in tree.names]
    _check_clock(drive, pipeline.period)
    signals = {signal.name: signal for signal in spec.signals.values() if signal.name in in_whens}
    drive.adopt(list((signals | {signal.name: signal for signal in manifest.signals}).values()), buses)
    recorded = _record(drive, pipeline, [*sensors, *in_whens], spill)

    physical = [name for name in manifest.sensors if name in sensors or name in in_whens]
    seconds, truths, measurements = spill.kept(seconds_into(recorded.ticks, pipeline.period)), {}, {}
    for name in physical:
        values = recorded.series(name, manifest.sensors[name].truth_age)
        is_ruled_out = is_no_truth(values, seconds, spec.of(name), names_of(drive))
        measurements[name] = spill.kept(np.where(is_ruled_out, np.nan, values))
        truths[name] = spill.kept(_truth(drive, values, recorded, manifest, spec, name))
    conditions = {text: _condition(tree, recorded, truths, manifest, spec) for text, tree in whens.items()}
    for name in sensors if manifest.lead else ():
        truths[name] = spill.kept(recorded.later(truths[name], manifest.lead))
    return ReadDrive(
        name=drive.name,
        fingerprints=tuple(fingerprint(source.path) for source in drive.sources),
        rejected=drive.rejected,
        references=[join.as_dict() for join in drive.joins] if isinstance(drive, JoinedDrive) else [],
        recorded=recorded,
        seconds=seconds,
        truths={name: truths[name] for name in sensors},
        measurements=measurements,
        linears={name: spill.kept(_linear_estimate(manifest, name, recorded)) for name in sensors},
        conditions=conditions,
    )


def _check_clock(drive: Drive, period: int) -> None:
    survey = drive.sources[0].survey
    if not survey.has_clock and not survey.is_table:
        raise EdgevsError(f"{drive.name} has no timestamps, so it cannot be replayed. Record with candump -l (or -ta)")
    if survey.has_one_raster and survey.period and survey.period > 1.5 * period:
        log.warning(
            "%s has a row every %g s, but the bundle ticks every %g s",
            drive.name,
            survey.period / SECOND,
            period / SECOND,
        )


def _record(drive: Drive, pipeline: Pipeline, others: Sequence[str], spill: Spill) -> Recorded:
    manifest = pipeline.bundle.manifest
    linear_inputs = [name for sensor in pipeline.rates for name in manifest.sensors[sensor].linear.inputs]
    inputs = with_operands([*pipeline.dispatcher.inputs, *linear_inputs], manifest.inputs)
    names, deriver = list(dict.fromkeys([*inputs, *others])), manifest.deriver(inputs)
    recorded = Recorded.of(names, map(deriver.push, drive.ticks(names, pipeline.period)), spill)
    if not len(recorded):
        raise EdgevsError(
            f"{drive.name} is shorter than one tick of {pipeline.period / SECOND:g} s. Replay a longer drive"
        )
    needed = [name for name in pipeline.dispatcher.inputs if not manifest.inputs[name].formula]
    absent = [name for name in needed if not recorded.has_come(name)]
    if 0 < len(absent) < len(needed):
        log.warning("%s never has %s: %s", drive.name, counted(len(absent), "input"), listed(absent, 3))
    return recorded


def _truth(
    drive: Drive, values: np.ndarray, recorded: Recorded, manifest: Manifest, spec: Spec, name: str
) -> np.ndarray:
    sensor = manifest.sensors[name]
    truth = clean_truth(values, recorded.ticks, manifest.period_us, spec.of(name), names_of(drive))
    if (spikes := corrupt_spikes(truth, sensor.limits)).any():
        count = counted(int(spikes.sum()), "tick")
        log.warning("%s: %s is a corrupt spike at %s, which the figures leave out", drive.name, name, count)
        truth = np.where(spikes, np.nan, truth)
    return _as_classes(truth, sensor.classes) if sensor.classes else truth


def _as_classes(truth: np.ndarray, classes: Classes) -> np.ndarray:
    """Without the rounding of its file. A value that is no class stays, and so counts as an error."""
    for value in classes.values:
        truth = np.where(np.isclose(truth, value, 1e-5, 1e-9), value, truth)
    return truth


def _condition(
    tree: Node, recorded: Recorded, truths: Mapping[str, np.ndarray], manifest: Manifest, spec: Spec
) -> np.ndarray:
    max_ages = {name: entry.limits.max_age for name, entry in manifest.inputs.items()} | spec.max_ages
    values = {
        name: truths[name] if name in truths else recorded.series(name, max_ages.get(name, ON_CHANGE))
        for name in tree.names
    }
    return recorded.later(holds(tree, recorded.ticks, values, manifest.period_us), manifest.lead) > 0


def _linear_estimate(manifest: Manifest, name: str, recorded: Recorded) -> np.ndarray:
    sensor = manifest.sensors[name]
    return as_codes(_linear_response(manifest, sensor.linear, recorded), sensor.classes)


def _linear_response(manifest: Manifest, linear: Linear, recorded: Recorded) -> np.ndarray:
    limits = [manifest.inputs[name].limits for name in linear.inputs]
    if linear.lags or not linear.inputs:
        total = np.zeros(len(recorded))
        for name, own, weights in zip(linear.inputs, limits, linear.weights, strict=True):  # one at a time in memory
            total += response(held_values(recorded.blocks([name]), [own]), np.array([weights]), linear.lags)
        return total + linear.offset
    blocks = recorded.blocks(linear.inputs)
    history = History(manifest.window, limits)  # as releases before 1.2 fitted it
    windows = (history.push(ticks).windows for block in blocks for ticks in block.parts(_TICKS_AT_ONCE))
    return np.concatenate([np.tensordot(part, np.array(linear.weights), 2) for part in windows]) + linear.offset
