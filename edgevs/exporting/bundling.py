"""`export`: from a model to a bundle, with a pruned graph for each sensor."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import edgevs
from edgevs.evaluation.explanation import useless_sensor_warning
from edgevs.exporting.patches import forecast_ticks, outputs_in_patch, sensors_in_patch
from edgevs.exporting.reference import reference_checks
from edgevs.model.card import Card, Level, SensorCard
from edgevs.model.stored import Trained
from edgevs_exporters.ecu.shrinking import Contents, within_budget
from edgevs_exporters.onnx_graph import to_onnx
from edgevs_exporters.precision import with_int8_weights
from edgevs_runtime.base.atomic import safe_file_name
from edgevs_runtime.base.errors import CheckFailed, EdgevsError
from edgevs_runtime.base.names import as_names
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.bundle.folder import Checks, check_bundle_folder, write_bundle
from edgevs_runtime.bundle.manifest import Correction, Graph, Manifest, Output, Sensor, with_operands
from edgevs_runtime.bundle.provenance import Provenance, chosen_options
from edgevs_runtime.engines import checking
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine
from edgevs_runtime.recordings.binding import on_the_bus
from edgevs_runtime.recordings.paths import Paths

log = logging.getLogger("edgevs")
_AGREEMENT = 1e-3  # between a graph and the model, in standard deviations of the sensor
_INT8_EXCESS = 0.8  # of the self-check's tolerance, which leaves room for another processor's rounding


@dataclass(frozen=True)
class ExportedGraph:
    file: str
    sensors: dict[str, float]  # with their validation errors
    level: int
    inputs: list[str]
    weights: str
    bytes: int
    deviation: float  # the largest from the trained model, in standard deviations of the sensor


def export(
    model: str | Path = "model",
    *,
    sensors: Iterable[str] = ("all",),
    out: str | Path = "bundle",
    max_inputs: int | None = None,
    threshold: float | None = None,
    levels: Sequence[int] = (),
    int8: bool = False,
    dbc: Paths = (),
    map: Mapping[str, str] | None = None,
    whole_patch: bool = False,
) -> list[ExportedGraph]:
    """Write a bundle. Inputs can be cut by count or by relevance, and `levels` adds cheaper graphs with so many."""
    arguments = dict(locals())
    if min([max_inputs if max_inputs is not None else 1, *levels]) < 1 or not 0 <= (threshold or 0) <= 1:
        raise EdgevsError("a number of inputs is at least 1, and a threshold lies between 0 and 1")
    trained = Trained.load(model)
    card, asked = trained.card, as_names(sensors)
    names = list(card.sensors) if asked == ["all"] else [card.sensor_name(name, model) for name in asked]
    if not names:
        raise EdgevsError("no sensors were named. Add --sensors all")
    check_bundle_folder(Path(out))
    passes = [own for own in card.wiring.passes if set(own) & set(names)]
    ticks = forecast_ticks(card.settings) if whole_patch else 1
    exporter = _Exporter(trained, int8, ticks)
    for own in tracked(passes, "exporting"):
        relevant = max(_reaching(card.sensors[sensor], threshold or 0) for sensor in own)
        top = min(relevant, max_inputs or relevant)
        counts = {_level(card, own[0], count).inputs for count in (top, *levels) if count <= top}
        for level, count in enumerate(sorted(counts, reverse=True)):
            exporter.add(own, level, count)
    manifest = on_the_bus(_manifest(card, exporter.graphs, exporter.sensors), dbc, map or {})
    for name, sensor in manifest.sensors.items():
        if name not in names:
            log.info("%s is exported too, since it shares a pass with a sensor that was asked for", name)
        if not sensor.validation.beats_mean:
            log.warning("%s", useless_sensor_warning(name, sensor.validation, sensor.signal.unit))
    served = {
        name: own for sensor in manifest.sensors.values() for name, own in sensors_in_patch(sensor, ticks).items()
    }
    manifest = replace(manifest, sensors=served, graphs=[_with_patches(graph, ticks) for graph in manifest.graphs])
    options = chosen_options(export, arguments | {"sensors": asked})
    manifest = replace(manifest, provenance=Provenance(card.lineage, edgevs.__version__, options))
    if card.budget is not None:
        manifest = replace(manifest, flash=card.budget.flash)
        exporter.take(within_budget(Contents(manifest, exporter.files, exporter.checks)))
    write_bundle(Path(out), manifest, exporter.files, exporter.checks)
    return exporter.summaries


def _with_patches(graph: Graph, ticks: int) -> Graph:
    return replace(graph, outputs=[own for output in graph.outputs for own in outputs_in_patch(output, ticks)])


def _reaching(card: SensorCard, threshold: float) -> int:
    """How many inputs it takes to have all that are so relevant. One that the user included may stand before them."""
    return max((n for n, name in enumerate(card.sensor.inputs, 1) if card.relevance[name] >= threshold), default=1)


def _level(card: Card, sensor: str, count: int) -> Level:
    """The largest that was measured with at most so many inputs."""
    return [level for level in card.sensors[sensor].levels if level.inputs <= count][-1]


class _Exporter:
    def __init__(self, trained: Trained, int8: bool, ticks: int) -> None:
        self._trained, self._int8, self._ticks = trained, int8, ticks
        self.graphs: list[Graph] = []
        self.sensors: dict[str, Sensor] = {}
        self.files: dict[str, bytes] = {}
        self.checks: dict[str, Checks] = {}
        self.summaries: list[ExportedGraph] = []

    def add(self, sensors: list[str], level: int, count: int) -> None:
        card, model = self._trained.card, self._trained.model
        cards, levels = {s: card.sensors[s] for s in sensors}, {s: _level(card, s, count) for s in sensors}
        inputs, exported = model.wiring.inputs_of(sensors, count), {s: (cards[s], levels[s]) for s in sensors}
        checks = reference_checks(self._trained, exported, inputs, self._ticks)
        kept_inputs = self.sensors[sensors[0]].inputs if level else inputs
        served = model.served(exported, inputs, kept_inputs, self._ticks)
        content = to_onnx(served, checks.windows[0], served.state_size)
        warm_up = max(own.warm_up or 0 for own in cards.values())
        corrections = {
            sensor: Correction(served.correction_slots[sensor], own.correctable.warm_up, own.correctable.lasts)
            for sensor, own in cards.items()
            if own.correctable is not None
        }
        graph = Graph(
            file=self._file_name(sensors, level),
            level=level,
            inputs=inputs,
            outputs=[Output(sensor, own.rmse, own.interval, corrections.get(sensor)) for sensor, own in levels.items()],
            memory=model.memory(sensors[0], served.state_size, warm_up, card.period_us) if served.state_size else None,
            has_doubt=checks.spreads is not None,
        )
        deviation, excess = self._deviation(content, graph, checks)
        if not (deviation <= _AGREEMENT and excess <= 1):
            raise CheckFailed(
                f"the graph of {sensors[0]} differs from the trained model by {deviation:.2g} standard deviations, "
                "so no bundle was written. Install the tested versions of torch and onnxruntime (constraints.txt)"
            )
        if self._int8:
            smaller = with_int8_weights(content)
            smaller_deviation, excess = self._deviation(smaller, graph, checks)
            if excess <= _INT8_EXCESS and smaller != content:
                content, graph, deviation = smaller, replace(graph, weights="int8"), smaller_deviation
            else:
                log.info("%s stays in FP32: INT8 would add too much to its validation error", sensors[0])
        self.graphs.append(graph)
        if level == 0:
            self.sensors |= {s: _as_exported(cards[s].sensor, inputs, own) for s, own in levels.items()}
        self.files[graph.file], self.checks[graph.file] = content, checks
        errors = {output.sensor: output.rmse for output in graph.outputs}
        self.summaries.append(ExportedGraph(graph.file, errors, level, inputs, graph.weights, len(content), deviation))

    def take(self, files: Mapping[str, bytes]) -> None:
        """In place of its own graphs, the same with rounded weights."""
        self.files = dict(files)
        for place, graph in enumerate(self.graphs):
            deviation, _ = self._deviation(files[graph.file], graph, self.checks[graph.file])
            self.summaries[place] = replace(self.summaries[place], deviation=deviation)

    def _deviation(self, content: bytes, graph: Graph, checks: Checks) -> tuple[float, float]:
        """From the trained model: the largest in standard deviations, and over what the self-check allows."""
        deviations = np.repeat([self._trained.model.unit_of(output.sensor)[1] for output in graph.outputs], self._ticks)
        graph = _with_patches(graph, self._ticks)
        state_size = graph.memory.size if graph.memory else 0
        shapes = Shapes(len(graph.inputs), checks.windows.shape[2], len(graph.outputs), state_size, graph.has_doubt)
        with closing(OnnxRuntimeEngine(content, shapes)) as engine:
            found = checking.run_checks(engine, checks.windows)
        scale = deviations + 4e-3 * np.abs(checks.expected).max(axis=0)  # with room for float32's rounding
        deviation = np.max(np.abs(found.expected - checks.expected) / scale)
        return float(deviation), float(checking.excess(found, checks, graph).max())

    def _file_name(self, sensors: list[str], level: int) -> str:
        stem = safe_file_name("+".join(sensors)) + (f".level{level}" if level else "")
        taken = {file.lower() for file in self.files}  # some file systems ignore case
        numbered = (f"{stem}-{number}.onnx" for number in itertools.count(2))
        return next(name for name in itertools.chain([f"{stem}.onnx"], numbered) if name.lower() not in taken)


def _as_exported(sensor: Sensor, inputs: list[str], level: Level) -> Sensor:
    """With the figures of the level that is exported."""
    whole = sensor.validation
    r2 = 1 - (1 - whole.r2) * (level.rmse / whole.rmse) ** 2 if whole.rmse else whole.r2
    return replace(sensor, inputs=inputs, validation=replace(whole, rmse=level.rmse, mae=level.mae, r2=r2))


def _manifest(card: Card, graphs: list[Graph], sensors: dict[str, Sensor]) -> Manifest:
    needed = [name for graph in graphs for name in graph.inputs] + [
        n for s in sensors.values() for n in s.linear.inputs
    ]
    settings = card.settings
    return Manifest(
        card.period_us,
        settings.lead,
        settings.window,
        settings.coverage,
        sensors,
        {name: card.inputs[name] for name in with_operands(needed, card.inputs)},
        graphs,
        {},
        card.missing,
        card.trained_on,
        card.vehicle_ids,
        hints=card.hints,
        spec=card.spec and card.spec.for_sensors(sensors, needed),
    )
