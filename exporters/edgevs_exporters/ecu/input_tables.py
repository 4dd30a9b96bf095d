"""The tables by which the C turns values into windows and symptoms. edgevs_internal.h declares them."""

import math

from edgevs_exporters.ecu.selection import Selection, size_of
from edgevs_exporters.ecu.text import NONE, Code, Table, single, status_constant, unsigned
from edgevs_runtime.bundle.manifest import Input
from edgevs_runtime.serving.status import ABSENT, AT_FAULT, REST_TOLERANCE, STATUS_OF, Condition, message_of
from edgevs_runtime.ticks.history import ON_CHANGE

# The longest span whose values are kept in 2 bytes; older ones get 1. A mean is off by at most half a step of its
# code over its span: 8 millionths of the input's limits over the span's ticks, and 4 millionths at 500 ticks.
_LONGEST_IN_2_BYTES = 499
FLOAT_ROUNDING = 2**-22  # of a value's size: how far decoding in floats may leave it from where Python has it


class InputTables:
    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._limits = Table("const edgevs_limits edgevs_input_limits")
        self._rests = Table("const edgevs_real edgevs_rests")
        self._messages: dict[str, int] = {}
        self._rates = 0
        read = dict.fromkeys(name for graph in selection.graphs for name in graph.inputs)
        self._histories = {name: row for row, name in enumerate(read)}
        for entry in selection.signals.values():
            self._add_input(entry)
        self._operands = Table("const uint16_t edgevs_operands")
        rows = [self._operands.extend(map(selection.signal_constant, x.operands)) for x in selection.derived.values()]
        self._operands_of = Table("const edgevs_rows edgevs_operands_of", rows)

    @property
    def tables(self) -> list[Table]:
        spans = Table("const int16_t edgevs_spans", self._selection.manifest.window.spans)
        return [_consequences(), self._limits, self._rests, self._operands_of, self._operands, spans]

    @property
    def sizes(self) -> dict[str, int]:
        window = self._selection.manifest.window
        fine_ticks = max((span for span in window.spans if span <= _LONGEST_IN_2_BYTES), default=1)
        return {
            "WINDOW_TICKS": window.ticks,
            "MEANS": len(window.spans),
            "FEATURES": window.features,
            "REACH": window.reach,
            "COAST_TICKS": window.coast,
            "FINE_TICKS": fine_ticks,
            "COARSE_TICKS": max(window.spans, default=1) - fine_ticks,
            "DERIVED": len(self._operands_of),
            "OPERANDS": len(self._operands),
            "HISTORIES": len(self._histories),
            "RATES": self._rates,
            "SENT_ON_CHANGE": sum(x.limits.max_age == ON_CHANGE for x in self._selection.inputs.values()),
            "RESTS": len(self._rests),
            "CONDITIONS": len(Condition),
        }

    def _add_input(self, entry: Input) -> None:
        selection, limits, layout = self._selection, entry.limits, entry.signal.layout
        slack = 0 if selection.needs_double else FLOAT_ROUNDING * size_of(entry)
        row = {
            "low": selection.real(limits.low - slack),
            "high": selection.real(limits.high + slack),
            "rest_tolerance": selection.real(REST_TOLERANCE * (limits.high - limits.low) + slack),
            "max_leap": selection.real(limits.max_leap or -1),
            "rests": self._rests.extend(map(selection.real, limits.rests)),
            "overdue_share": single(limits.overdue_share),
            "max_still": unsigned(math.inf if limits.max_still is None else limits.max_still),
            "max_age": limits.max_age,
            "max_quiet": limits.max_quiet,
            "rate": self._rates if limits.as_rate else NONE,
            "history": self._histories.get(entry.signal.name, NONE),
            "message": self._messages.setdefault(message_of(entry), len(self._messages)),
            "bus": selection.bus_constants[layout.bus] if layout else Code("EDGEVS_BUSES"),
        }
        self._limits.add(row)
        self._rates += limits.as_rate


def _consequences() -> Table:
    rows = [(status_constant(STATUS_OF[each]), each in AT_FAULT, each in ABSENT) for each in Condition]
    return Table("const edgevs_consequence edgevs_consequences", rows)
