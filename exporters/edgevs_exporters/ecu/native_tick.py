"""The C with which the native engine serves whole ticks: the control unit's rules, with the tables of one bundle."""

from collections.abc import Iterable
from ctypes import sizeof

from edgevs_exporters import c_graphs
from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.coverage import check_covered
from edgevs_exporters.ecu.input_tables import InputTables
from edgevs_exporters.ecu.library import BUNDLE_HEADER, bundle_header, rules_header, shipped
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.sensor_tables import SensorTables
from edgevs_exporters.ecu.text import NONE, Table
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.serving.native.structures import BY_NAME_IN_C
from edgevs_runtime.serving.readings import NOT_DUE

# Frames, the clock, formulas, bounds and classes stay with Python.
_RULES = "numerics status inputs cross_checks intervals state parking corrections continuity runs"
_UNUSED_MEMORIES = {"edgevs_bus_memory.h": "edgevs_bus_memory", "edgevs_derived.h": "edgevs_derived_memory"}
_UNUSED_SIZES = {"HISTORIES": 1, "FINE_TICKS": 0, "COARSE_TICKS": 0, "SCRATCH_FLOATS": 0}


def sources(bundle: Bundle) -> tuple[str, dict[str, str]]:
    """The one file to compile, and those that it includes. As one, the compiler sees the tables as constants."""
    selection = Selection(bundle, in_double=True)
    check_covered(selection)
    inputs, sensors = InputTables(selection), SensorTables(selection)
    files = shipped(__package__, "edgevs") | shipped(__package__, folder="c/native")
    for name, memory in _UNUSED_MEMORIES.items():
        files[name] = text.header(name, [f"typedef char {memory};"])
    files |= {
        BUNDLE_HEADER: bundle_header(selection, inputs.sizes | sensors.sizes | _UNUSED_SIZES, {}),
        "edgevs_rules.h": rules_header(selection),
        "edgevs_graphs.h": c_graphs.graph_header("edgevs_graphs.h", 0),
        "engine.h": c_graphs.engine_header(),
    }
    included = [*(f"edgevs_{name}.c" for name in _RULES.split()), "sums.c", "serving.c"]
    parts = [
        text.defines({"NOT_DUE": NOT_DUE}, prefix=""),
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
