"""The C with which the native engine serves whole ticks: the control unit's rules, with the tables of one bundle."""

from collections.abc import Iterable
from ctypes import sizeof

from edgevs_exporters import c_graphs
from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.coverage import check_covered
from edgevs_exporters.ecu.frame_tables import FrameTables
from edgevs_exporters.ecu.input_tables import InputTables
from edgevs_exporters.ecu.library import BUNDLE_HEADER, bundle_header, rules_header, shipped
from edgevs_exporters.ecu.selection import MAX_BUSES, Selection
from edgevs_exporters.ecu.sensor_tables import SensorTables
from edgevs_exporters.ecu.text import NONE, Code, Table
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.native.decoder import FAILURES, buses_in_c, layouts_in_c
from edgevs_runtime.serving.native.structures import BY_NAME_IN_C
from edgevs_runtime.serving.readings import NOT_DUE

# The clock, transports, formulas, bounds and classes stay with Python.
_RULES = "bits senders integrity messages numerics status inputs cross_checks intervals state parking corrections"
_RULES += " continuity runs"
_UNUSED_SIZES = {"HISTORIES": 1, "FINE_TICKS": 0, "COARSE_TICKS": 0, "SCRATCH_FLOATS": 0}


class _EverySignal(Selection):
    """For decoding the physical sensors too, each signal by its place in the manifest."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle, in_double=True)
        self.layouts = layouts_in_c(self.manifest)
        self.input_constants = {str(place): Code(place) for place in range(len(self.layouts))}
        self.bus_constants = {bus: Code(place) for place, bus in enumerate(buses_in_c(self.manifest))}
        if len(self.bus_constants) > MAX_BUSES:
            raise EdgevsError(f"{bundle.path} has more buses than the limit of {MAX_BUSES} for C")


def sources(bundle: Bundle) -> tuple[str, dict[str, str]]:
    """The one file to compile, and those that it includes. As one, the compiler sees the tables as constants."""
    selection = Selection(bundle, in_double=True)
    check_covered(selection)
    decoded = _EverySignal(bundle)
    frames, inputs, sensors = FrameTables(decoded), InputTables(selection), SensorTables(selection)
    files = shipped(__package__, "edgevs") | shipped(__package__, folder="c/native")
    files |= frames.files | {
        "edgevs_derived.h": text.header("edgevs_derived.h", ["typedef char edgevs_derived_memory;"]),
        BUNDLE_HEADER: bundle_header(selection, frames.sizes | inputs.sizes | sensors.sizes | _UNUSED_SIZES, {}),
        "edgevs_rules.h": rules_header(selection),
        "edgevs_graphs.h": c_graphs.graph_header("edgevs_graphs.h", 0),
        "engine.h": c_graphs.engine_header(),
    }
    included = [*(f"edgevs_{name}.c" for name in _RULES.split()), "sums.c", "serving.c", "decoding.c"]
    constants = {"NOT_DUE": NOT_DUE, "DECODED_SIGNALS": len(decoded.layouts) + 1}
    constants |= {"DECODED_BUSES": len(decoded.bus_constants)}
    constants |= {f"FAILED_{reason.upper()}": code for code, reason in FAILURES.items()}
    parts = [
        text.defines(constants, prefix=""),
        '#include "edgevs_bus_tables.c"',
        *inputs.tables,
        *sensors.tables,
        *_rows_by_place(selection),
        *(f'#include "{name}"' for name in included),
        _layout_assertions(),
    ]
    return text.source(['"serving.h"'], parts), files


def _rows_by_place(selection: Selection) -> list[Table]:
    """For each input, graph and sensor of the manifest, its row in the tables."""

    def table(noun: str, in_manifest: Iterable[str], in_tables: Iterable[str]) -> Table:
        rows = {name: row for row, name in enumerate(in_tables)}
        return Table(f"static const int32_t row_of_{noun}", [rows.get(name, NONE) for name in in_manifest])

    manifest, graphs = selection.manifest, selection.graphs
    return [
        table("input", manifest.inputs, selection.signals),
        table("graph", (graph.file for graph in manifest.graphs), (graph.file for graph in graphs)),
        table("sensor", manifest.sensors, (output.sensor for graph in graphs for output in graph.outputs)),
    ]


def _layout_assertions() -> str:
    """The library does not compile unless each structure lies as Python's does."""
    facts = []
    for name, structure in BY_NAME_IN_C.items():
        facts.append(f"sizeof({name}) == {sizeof(structure)}")
        for field, *_ in structure._fields_:
            place = getattr(structure, field)
            facts.append(
                f"offsetof({name}, {field}) == {place.offset} && sizeof((({name} *)0)->{field}) == {place.size}"
            )
    return "\n".join(f'_Static_assert({fact}, "Python lays this out otherwise");' for fact in facts)
