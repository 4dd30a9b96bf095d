"""The C library for a selection: the hand-written files of c/, and the generated ones that describe the bundle."""

import hashlib
import uuid
from collections.abc import Mapping
from importlib import resources

from edgevs_exporters import c_graphs
from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.coverage import check_covered
from edgevs_exporters.ecu.frame_tables import FrameTables
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.self_check import SelfCheck
from edgevs_exporters.ecu.sensor_tables import SensorTables, status_constant
from edgevs_exporters.ecu.text import Code, int64, single
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.serving import status
from edgevs_runtime.ticks.history import ON_CHANGE
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, NEVER, Ticker

BUNDLE_HEADER = "edgevs_bundle.h"
_INTERNAL = '"edgevs_internal.h"'


def shipped(package: str, pattern: str = "") -> dict[str, str]:
    """The files of a package's folder c/ whose names start with `pattern`."""
    files = [file for file in resources.files(package).joinpath("c").iterdir() if file.is_file()]
    return {file.name: file.read_text("utf-8") for file in sorted(files, key=str) if file.name.startswith(pattern)}


class Library:
    """`files` has each file's text by its name."""

    def __init__(self, selection: Selection) -> None:
        check_covered(selection)
        self.selection = selection
        self.graphs = _graph_code(selection)
        frames, sensors = FrameTables(selection), SensorTables(selection)
        self.check = SelfCheck(selection)
        self.sizes = frames.sizes | sensors.sizes | self.check.sizes | {"SCRATCH_FLOATS": self.graphs.scratch_floats}
        tables = [*sensors.tables, _dispatch(len(selection.graphs))]
        self.files = shipped(__package__, "edgevs") | frames.files
        self.files |= {
            "edgevs_rules.h": text.header("edgevs_rules.h", [text.defines(_rules(selection))]),
            "edgevs_tables.c": text.source(['"edgevs_graphs.h"', _INTERNAL], tables),
            "edgevs_graphs.h": self.graphs.header,
            "edgevs_graphs.c": self.graphs.source,
            "edgevs_check_data.c": text.source(["<math.h>", '"edgevs_check.h"'], self.check.tables),
        }
        self.fingerprint = self._fingerprint()
        self.files[BUNDLE_HEADER] = self._bundle_header()

    def _fingerprint(self) -> str:
        """Of the bundle's description and weights, and of the code."""
        manifest = self.selection.manifest
        whole = repr((self.files, self.sizes, manifest.period_us, manifest.lead))
        return str(uuid.UUID(bytes=hashlib.sha256(whole.encode()).digest()[:16]))

    def _bundle_header(self) -> str:
        selection, manifest = self.selection, self.selection.manifest
        facts = {
            "PERIOD_US": int64(manifest.period_us),
            "LEAD_TICKS": manifest.lead,
            "COVERAGE": float(manifest.coverage),
            "FINGERPRINT": self.fingerprint.encode(),
            "SENSORS": len(selection.sensors),
            "INPUTS": len(selection.inputs),
            "BUSES": len(selection.buses),
            "NEEDS_DOUBLE": int(selection.needs_double),
        }
        sensor_units = {name: sensor.signal.unit for name, sensor in selection.sensors.items()}
        input_units = {name: entry.signal.unit for name, entry in selection.inputs.items()}
        parts = [
            "#include <stdint.h>",
            text.defines(facts),
            _enumeration("edgevs_sensor", selection.sensor_constants, sensor_units),
            _enumeration("edgevs_input", selection.input_constants, input_units),
            _enumeration("edgevs_bus", selection.bus_constants or {"none is known": Code("EDGEVS_NO_BUS")}, {}),
            "/* The sizes of the library's tables and memory. */\n" + text.defines(self.sizes),
        ]
        return text.header(BUNDLE_HEADER, parts)


def _enumeration(name: str, constants: Mapping[str, Code], units: Mapping[str, str]) -> str:
    width = max(map(len, constants.values())) + 1
    lines = []
    for signal, constant in constants.items():
        meaning = f"{signal}, in {units[signal]}" if units.get(signal) else signal
        lines.append(f"    {constant + ',':{width}} {text.comment(meaning)}")
    return "\n".join(["typedef enum {", *lines, f"}} {name};"])


def _graph_code(selection: Selection) -> c_graphs.GraphCode:
    bundle = selection.bundle
    graphs = {f"edgevs_graph_{number}": graph for number, graph in enumerate(selection.graphs)}
    return c_graphs.generate(
        {name: bundle.onnx(graph) for name, graph in graphs.items()},
        "edgevs_graphs.h",
        labels={name: str(bundle.path / graph.file) for name, graph in graphs.items()},
        shapes={name: Shapes.of(bundle.manifest, graph) for name, graph in graphs.items()},
    )


def _dispatch(graphs: int) -> str:
    results = "work->estimate, work->spread, work->novelty,\n" + " " * 23 + "work->next_state, work->scratch"
    lines = ["void edgevs_run_graph(int pass, const float *state, float phase, edgevs_work *work)", "{"]
    lines.append("    switch (pass) {")
    for number in range(graphs):
        call = f"edgevs_graph_{number}(work->window, state, phase, {results});"
        lines += [f"    case {number}:", f"        {call}", "        break;"]
    return "\n".join([*lines, "    }", "}"])


def _rules(selection: Selection) -> dict[str, object]:
    """The constants of the Python runtime, so that each is stated once."""
    return {
        "NEVER": NEVER,
        "ON_CHANGE": ON_CHANGE,
        "MAX_GAP_US": int64(Ticker(0, selection.manifest.period_us).max_gap),
        "MAX_STEP_BACK_US": int64(MAX_STEP_BACK),
        "OVERDUE_SHARE": single(status.OVERDUE_SHARE),
        "LATELY": status.LATELY,
        "NOVEL_ABOVE": single(status.NOVEL_ABOVE),
        "STATUS_WHILE_YOUNG": status_constant(status.STATUS_WHILE_YOUNG),
        "STATUS_WHEN_NOVEL": status_constant(status.STATUS_WHEN_NOVEL),
    }
