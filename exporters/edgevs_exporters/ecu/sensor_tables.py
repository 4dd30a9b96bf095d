"""The tables by which the C turns windows into readings. edgevs_internal.h declares them."""

from collections.abc import Iterable, Sequence

import numpy as np

from edgevs_exporters.ecu.cross_check_tables import CrossCheckTables
from edgevs_exporters.ecu.input_tables import FLOAT_ROUNDING
from edgevs_exporters.ecu.selection import Selection, size_of
from edgevs_exporters.ecu.text import NONE, Rows, Table, signed, single, status_constant, unsigned
from edgevs_runtime.bundle.manifest import Band, Graph, Output, Parking, Recovery, with_operands
from edgevs_runtime.serving.continuity import lingers, start_ticks
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.status import best_status, is_good_when_corrected, message_of


class SensorTables:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._passes = Table("const edgevs_pass edgevs_passes")
        self._pass_inputs = Table("const uint16_t edgevs_pass_inputs")
        self._outputs = Table("const edgevs_output edgevs_outputs")
        self._numbers = Table("const float edgevs_numbers")
        self._recoveries = Table("const edgevs_recovery edgevs_recoveries")
        self._corrections = Table("const edgevs_correction edgevs_corrections")
        self._parkings = Table("const edgevs_parking edgevs_parkings")
        self._bands = Table("const edgevs_band edgevs_bands")
        self._checks = CrossCheckTables(selection.manifest)
        self._state_floats = 0
        for graph in selection.graphs:
            self._add_pass(graph)

    @property
    def tables(self) -> list[Table]:
        of_continuity = [self._recoveries, self._corrections, self._parkings, self._bands]
        return [self._passes, self._pass_inputs, self._outputs, self._numbers, *self._checks.tables, *of_continuity]

    @property
    def sizes(self) -> dict[str, int]:
        graphs, inputs = self._selection.graphs, self._selection.manifest.inputs
        return self._checks.sizes | {
            "PASSES": len(graphs),
            "PASS_INPUTS": len(self._pass_inputs),
            "NUMBERS": len(self._numbers),
            "MOST_INPUTS": max(len(graph.inputs) for graph in graphs),
            "MOST_JUDGED": max(len(with_operands(graph.inputs, inputs)) for graph in graphs),
            "MOST_OUTPUTS": max(len(graph.outputs) for graph in graphs),
            "STATE_FLOATS": self._state_floats,
            "LARGEST_STATE": max(graph.memory.size if graph.memory else 0 for graph in graphs),
            "CLASS_SENSORS": sum(sensor.classes is not None for sensor in self._selection.sensors.values()),
            "RECOVERIES": len(self._recoveries),
            "CORRECTIONS": len(self._corrections),
            "PARKINGS": len(self._parkings),
            "BANDS": len(self._bands),
        }

    def _add_numbers(self, numbers: Iterable[float]) -> Rows:
        return self._numbers.extend(map(single, numbers))

    def _add_curve(self, knots: Sequence[float], heights: Sequence[float]) -> tuple[int, int]:
        return self._add_numbers([*knots, *heights]).first, len(knots)

    def _add_pass(self, graph: Graph) -> None:
        selection, memory, inputs = self._selection, graph.memory, self._selection.manifest.inputs
        names = with_operands(graph.inputs, inputs)
        judged = [inputs[name] for name in names]
        rows = self._pass_inputs.extend(map(selection.signal_constant, names))
        wanted = [output for output in graph.outputs if output.sensor in selection.sensors]
        state = Rows(self._state_floats, self._state_floats + memory.size) if memory else Rows(0, 0)
        row = {
            "inputs": Rows(rows.first, rows.first + len(graph.inputs)),
            "judged_end": rows.end,
            "outputs": self._outputs.extend([self._output(graph, output) for output in wanted]),
            "checks": self._checks.add(graph),
            "state": state,
            "warm_up": unsigned(memory.warm_up if memory else 0),
            "keeps": signed(KeptState(memory).keeps if memory else 0),
            "stride": memory.stride if memory else 1,
            "output_count": len(graph.outputs),
            "lingers": lingers(judged),
            "start_ticks": start_ticks(judged),
            "is_one_message": len({message_of(entry) for entry in judged if not entry.formula}) == 1,
        }
        self._passes.add(row)
        self._state_floats += state.end - state.first

    def _output(self, graph: Graph, output: Output) -> dict[str, object]:
        interval, sensor = output.interval, self._selection.sensors[output.sensor]
        classes = sensor.classes.values if sensor.classes else []
        on_model_scale = sensor.classes.on_model_scale(np.array(classes)).tolist() if sensor.classes else []
        return {
            "half_widths": self._add_curve(interval.estimates, interval.half_widths),
            "classes": self._add_curve(classes, on_model_scale),
            "if_silent": self._add_numbers(interval.if_silent),
            "by_missing": self._add_numbers(interval.by_missing),
            "best_status": status_constant(best_status(sensor)),
            "sensor": self._selection.sensor_constants[output.sensor],
            "place": graph.outputs.index(output),
            "recovery": self._add_recovery(sensor.recovery),
            "correction": self._add_correction(graph, output),
        }

    def _add_recovery(self, recovery: Recovery | None) -> int:
        if recovery is None:
            return NONE
        names = ("blind", "grows", "fades", "young_above")
        return self._recoveries.add({name: single(getattr(recovery, name)) for name in names})

    def _add_correction(self, graph: Graph, output: Output) -> int:
        correction, sensor = output.correction, self._selection.sensors[output.sensor]
        if correction is None:
            return NONE
        spec, classes = self._selection.manifest.spec, sensor.classes
        low, high = (spec and spec.of(output.sensor).valid) or (-np.inf, np.inf)
        accepted = (classes.values[0], classes.values[-1]) if classes else (sensor.limits.low, sensor.limits.high)
        row = {
            "low": single(max(low, accepted[0])),
            "high": single(min(high, accepted[1])),
            # The other sensors of a shared graph are as young as before.
            "warm_up": unsigned(correction.warm_up if len(graph.outputs) == 1 else np.inf),
            "lasts": signed(correction.lasts) if is_good_when_corrected(sensor) else NONE,
            "slot": self._state_floats + correction.slot,
            "parking": self._add_parking(graph, sensor.parking),
        }
        return self._corrections.add(row)

    def _add_parking(self, graph: Graph, parking: Parking | None) -> int:
        """A graph that was exported without one of its inputs never finds the vehicle parked."""
        if parking is None or not parking.inputs <= set(graph.inputs):
            return NONE
        row = {
            "settling": single(1 / parking.settles if parking.settles else 0),
            "rest": single(parking.rest),
            "gain": single(parking.gain),
            "place": graph.inputs.index(parking.input) if parking.input else NONE,
            "shortest": signed(parking.offs[0]),
            "ambiguous_for": signed(parking.ambiguous_for),
            "half_widths": self._add_curve(parking.offs, parking.half_widths),
            "before": self._bands.extend(self._band(graph, band) for band in parking.before),
            "after": self._bands.extend(self._band(graph, band) for band in parking.after),
        }
        return self._parkings.add(row)

    def _band(self, graph: Graph, band: Band) -> tuple[object, ...]:
        slack = 2 * FLOAT_ROUNDING * size_of(self._selection.manifest.inputs[band.input])
        return single(band.low - slack), single(band.high + slack), graph.inputs.index(band.input)
