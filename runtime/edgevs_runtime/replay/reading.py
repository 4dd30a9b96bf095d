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
from edgevs_runtime.replay.recorded import Recorded
from edgevs_runtime.replay.specs import names_of
from edgevs_runtime.replay.traces import corrupt_spikes
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.ticks.expressions import Node
from edgevs_runtime.ticks.formulas import holds
from edgevs_runtime.ticks.history import ON_CHANGE, History
from edgevs_runtime.ticks.lags import held_values, response
from edgevs_runtime.ticks.ticker import NEVER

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


def read_drive(drive: Drive, pipeline: Pipeline, spec: Spec, buses: Mapping[str, str]) -> ReadDrive:
    manifest, sensors = pipeline.bundle.manifest, list(pipeline.rates)
    whens = {each.when: spec.tree(each.when) for name in sensors for each in spec.of(name).require if each.when}
    in_whens = [name for tree in whens.values() for name in tree.names]
    _check_clock(drive, pipeline.period)
    signals = {signal.name: signal for signal in spec.signals.values() if signal.name in in_whens}
    drive.adopt(list((signals | {signal.name: signal for signal in manifest.signals}).values()), buses)
    recorded = _record(drive, pipeline, [*sensors, *in_whens])

    physical = [name for name in manifest.sensors if name in sensors or name in in_whens]
    seconds, truths, measurements = seconds_into(recorded.ticks, pipeline.period), {}, {}
    for name in physical:
        values = recorded.series(name, manifest.sensors[name].truth_age)
        measurements[name] = np.where(is_no_truth(values, seconds, spec.of(name), names_of(drive)), np.nan, values)
        truths[name] = _truth(drive, values, recorded, manifest, spec, name)
    return ReadDrive(
        name=drive.name,
        fingerprints=tuple(fingerprint(source.path) for source in drive.sources),
        rejected=drive.rejected,
        references=[join.as_dict() for join in drive.joins] if isinstance(drive, JoinedDrive) else [],
        recorded=recorded,
        seconds=seconds,
        truths={name: recorded.later(truths[name], manifest.lead) for name in sensors},
        measurements=measurements,
        linears={name: _linear_estimate(manifest, manifest.sensors[name].linear, recorded) for name in sensors},
        conditions={text: _condition(tree, recorded, truths, manifest, spec) for text, tree in whens.items()},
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


def _record(drive: Drive, pipeline: Pipeline, others: Sequence[str]) -> Recorded:
    manifest = pipeline.bundle.manifest
    linear_inputs = [name for sensor in pipeline.rates for name in manifest.sensors[sensor].linear.inputs]
    inputs = with_operands([*pipeline.dispatcher.inputs, *linear_inputs], manifest.inputs)
    names, deriver = list(dict.fromkeys([*inputs, *others])), manifest.deriver(inputs)
    if not (blocks := list(map(deriver.push, drive.ticks(names, pipeline.period)))):
        raise EdgevsError(
            f"{drive.name} is shorter than one tick of {pipeline.period / SECOND:g} s. Replay a longer drive"
        )
    recorded = Recorded.of(names, blocks)
    needed = [name for name in pipeline.dispatcher.inputs if not manifest.inputs[name].formula]
    absent = [name for name in needed if (recorded.ages[:, names.index(name)] == NEVER).all()]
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


def _linear_estimate(manifest: Manifest, linear: Linear, recorded: Recorded) -> np.ndarray:
    limits, blocks = [manifest.inputs[name].limits for name in linear.inputs], recorded.blocks(linear.inputs)
    if not linear.inputs:
        return np.full(len(recorded), linear.offset)
    if linear.lags:
        return response(held_values(blocks, limits), np.array(linear.weights), linear.lags) + linear.offset
    history = History(manifest.window, limits)  # as releases before 1.2 fitted it
    windows = (history.push(ticks).windows for block in blocks for ticks in block.parts(_TICKS_AT_ONCE))
    return np.concatenate([np.tensordot(part, np.array(linear.weights), 2) for part in windows]) + linear.offset
