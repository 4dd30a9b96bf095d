"""The tables by which the C turns ticks into readings. edgevs_internal.h declares them."""

from collections.abc import Iterable

from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.text import NONE, Code, Rows, Table
from edgevs_runtime.bundle.manifest import Graph, Input, Output
from edgevs_runtime.serving.memory import KeptState
from edgevs_runtime.serving.readings import Status
from edgevs_runtime.serving.status import AT_FAULT, REST_TOLERANCE, STATUS_OF, Condition, message_of

_FOR_EVER = (1 << 32) - 1  # ticks
# The longest spans whose values are kept in 4 and in 2 bytes; longer ones get 1. A mean is then off by at most half
# a step of its code over its span: 4 millionths of the input's limits at 500 ticks, and less at all others.
_LONGEST_IN_4_BYTES, _LONGEST_IN_2_BYTES = 16, 499


def status_constant(status: Status) -> Code:
    return Code(f"EDGEVS_{status.upper()}")


class SensorTables:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._numbers = Table("const double edgevs_numbers")
        self._limits = Table("const edgevs_limits edgevs_input_limits")
        self._stages = Table("const edgevs_stage edgevs_stages")
        self._stage_of_mean = Table("const uint16_t edgevs_stage_of_mean")
        self._passes = Table("const edgevs_pass edgevs_passes")
        self._pass_inputs = Table("const uint16_t edgevs_pass_inputs")
        self._outputs = Table("const edgevs_output edgevs_outputs")
        self._messages: dict[str, int] = {}
        self._rates = self._code_bytes = self._state_floats = 0
        self._add_stages(selection.manifest.window.spans)
        for entry in selection.inputs.values():
            self._add_input(entry)
        for graph in selection.graphs:
            self._add_pass(graph)

    @property
    def tables(self) -> list[Table]:
        of_inputs = [_consequences(), self._limits, self._stages, self._stage_of_mean]
        return [*of_inputs, self._passes, self._pass_inputs, self._outputs, self._numbers]

    @property
    def sizes(self) -> dict[str, int]:
        window, graphs = self._selection.manifest.window, self._selection.graphs
        return {
            "WINDOW_TICKS": window.ticks,
            "MEANS": len(window.spans),
            "FEATURES": window.features,
            "REACH": window.reach,
            "COAST_TICKS": window.coast,
            "STAGES": len(self._stages),
            "CODE_BYTES": self._code_bytes,
            "RATES": self._rates,
            "PASSES": len(graphs),
            "MOST_INPUTS": max(len(graph.inputs) for graph in graphs),
            "MOST_OUTPUTS": max(len(graph.outputs) for graph in graphs),
            "STATE_FLOATS": self._state_floats,
            "LARGEST_STATE": max(graph.memory.size if graph.memory else 0 for graph in graphs),
        }

    def _add_numbers(self, numbers: Iterable[float]) -> Rows:
        return self._numbers.extend(map(float, numbers))

    def _add_stages(self, spans: tuple[int, ...]) -> None:
        rising = sorted(set(spans))
        for shorter, span in zip([0, *rising], rising, strict=False):
            width = 4 if span <= _LONGEST_IN_4_BYTES else 2 if span <= _LONGEST_IN_2_BYTES else 1
            stage = {"shorter_span": shorter, "span": span, "code_bytes": width, "first_byte": self._code_bytes}
            self._stages.add(stage)
            self._code_bytes += width * (span - shorter)
        self._stage_of_mean.extend(map(rising.index, spans))

    def _add_input(self, entry: Input) -> None:
        limits, layout = entry.limits, entry.signal.layout
        row = {
            "low": float(limits.low),
            "high": float(limits.high),
            "max_age": limits.max_age,
            "max_quiet": limits.max_quiet,
            "max_still": min(limits.max_still or _FOR_EVER, _FOR_EVER),
            "rests": self._add_numbers(limits.rests),
            "rest_tolerance": REST_TOLERANCE * (limits.high - limits.low),
            "rate": self._rates if limits.as_rate else NONE,
            "message": self._messages.setdefault(message_of(entry), len(self._messages)),
            "bus": self._selection.bus_constants[layout.bus] if layout else Code("EDGEVS_BUSES"),
        }
        self._limits.add(row)
        self._rates += limits.as_rate

    def _add_pass(self, graph: Graph) -> None:
        selection = self._selection
        wanted = [(place, output) for place, output in enumerate(graph.outputs) if output.sensor in selection.sensors]
        row: dict[str, object] = {
            "inputs": self._pass_inputs.extend(selection.input_constants[name] for name in graph.inputs),
            "outputs": self._outputs.extend([self._output(place, output) for place, output in wanted]),
            "output_count": len(graph.outputs),
            "stride": 1,
        }
        if memory := graph.memory:
            row["stride"] = memory.stride
            row["state"] = Rows(self._state_floats, self._state_floats + memory.size)
            row["warm_up"] = min(memory.warm_up, _FOR_EVER)
            row["keeps"] = min(KeptState(memory).keeps, _FOR_EVER)
            self._state_floats += memory.size
        self._passes.add(row)

    def _output(self, place: int, output: Output) -> dict[str, object]:
        interval = output.interval
        return {
            "sensor": self._selection.sensor_constants[output.sensor],
            "place": place,
            "knots": self._add_numbers(interval.estimates),
            "half_widths": self._add_numbers(interval.half_widths),
            "if_silent": self._add_numbers(interval.if_silent),
            "by_missing": self._add_numbers(interval.by_missing),
        }


def _consequences() -> Table:
    """By name, so that a condition which the C does not know fails to compile."""
    rows = [
        Code(f"[EDGEVS_IS_{each.name}] = {{{status_constant(STATUS_OF[each])}, {str(each in AT_FAULT).lower()}}}")
        for each in Condition
    ]
    return Table("const edgevs_consequence edgevs_consequences", rows)
