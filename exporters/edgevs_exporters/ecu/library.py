"""The C library for a selection: the hand-written files of c/, and the generated ones that describe the bundle."""

import hashlib
import json
import math
import uuid
from collections.abc import Mapping
from importlib import resources

from edgevs_exporters import c_graphs
from edgevs_exporters.ecu import prefixing, text
from edgevs_exporters.ecu.coverage import check_covered
from edgevs_exporters.ecu.derived import DerivedCode, spec_files
from edgevs_exporters.ecu.frame_tables import FrameTables
from edgevs_exporters.ecu.input_tables import InputTables
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.self_check import SelfCheck
from edgevs_exporters.ecu.sensor_tables import SensorTables
from edgevs_exporters.ecu.text import Code, hexadecimal, int64, single, status_constant, unsigned
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.serving import continuity, cross_checks, snapping, status
from edgevs_runtime.ticks.history import ON_CHANGE
from edgevs_runtime.ticks.outliers import LIMITS_MARGIN
from edgevs_runtime.ticks.ticker import MAX_STEP_BACK, NEVER, Ticker

BUNDLE_HEADER = "edgevs_bundle.h"
_INTERNAL = '"edgevs_internal.h"'
_IDENTITY = "const char edgevs_identity[sizeof(EDGEVS_IDENTITY)] = EDGEVS_IDENTITY;"


def shipped(package: str, pattern: str = "", folder: str = "c") -> dict[str, str]:
    """The files of a package's folder whose names start with `pattern`."""
    files = [file for file in resources.files(package).joinpath(folder).iterdir() if file.is_file()]
    return {file.name: file.read_text("utf-8") for file in sorted(files, key=str) if file.name.startswith(pattern)}


class Library:
    """`files` has each file's text by its name. Both have the selection's prefix."""

    def __init__(self, selection: Selection) -> None:
        check_covered(selection)
        self.selection, self.prefix = selection, selection.prefix
        self.graphs = _graph_code(selection)
        frames, inputs, sensors = FrameTables(selection), InputTables(selection), SensorTables(selection)
        self.check = SelfCheck(selection)
        self.sizes = frames.sizes | inputs.sizes | sensors.sizes | self.check.sizes
        self.sizes["SCRATCH_FLOATS"] = self.graphs.scratch_floats
        uncalibrated = _calibration("const edgevs_calibration edgevs_uncalibrated", selection)
        variables = _calibration("volatile edgevs_calibration edgevs_calibrated", selection)
        files = shipped(__package__, "edgevs") | frames.files
        files |= DerivedCode(selection.derived, selection.inputs, selection.manifest.period_us, selection.real).files
        files |= spec_files("edgevs_classes") if self.sizes["CLASS_SENSORS"] else {}
        files |= {
            "edgevs_rules.h": rules_header(selection),
            "edgevs_tables.c": text.source([_INTERNAL], [_IDENTITY, *inputs.tables, *sensors.tables, uncalibrated]),
            "edgevs_a2l.c": text.source(['"edgevs.h"'], [variables, "volatile edgevs_measurements edgevs_measured;"]),
            "edgevs_graphs.h": self.graphs.header,
            "edgevs_graphs.c": self.graphs.source,
            "edgevs_check_data.c": text.source(['"edgevs_check.h"'], self.check.tables),
        }
        self.fingerprint = self._fingerprint(files)
        self.identity = f"edgevs bundle {selection.bundle.fingerprint} build {self.fingerprint}"
        marks = {"FINGERPRINT": self.fingerprint.encode(), "IDENTITY": self.identity.encode()}
        self.files = self.renamed(files | {BUNDLE_HEADER: bundle_header(selection, self.sizes, marks)})

    def renamed(self, files: Mapping[str, str]) -> dict[str, str]:
        """Files that use the library by its plain names, with its prefix."""
        return prefixing.renamed(files, self.prefix)

    @property
    def ram_bytes(self) -> int:
        """About sizeof(edgevs) on a processor of 32 bits. A test compares it with a measurement."""
        size, real = self.sizes, 8 if self.selection.needs_double else 4
        codes = 2 * size["FINE_TICKS"] + size["COARSE_TICKS"]
        of_a_history = 12 + 4 * (size["WINDOW_TICKS"] + size["MEANS"]) + codes
        of_a_signal = 3 * real + 20
        of_inputs = size["HISTORIES"] * of_a_history + len(self.selection.signals) * of_a_signal + 24 * size["RATES"]
        of_frames = 24 * (size["GUARDS"] or 1) + (32 + size["PAYLOAD_BYTES"]) * (size["TRANSFERS"] or 1)
        of_sensors = (
            26 * size["PASSES"] + 4 * (size["RECOVERIES"] + size["CROSS_CHECKS"]) + 56 * (size["CORRECTIONS"] or 1)
        )
        work = size["MOST_INPUTS"] * size["FEATURES"] + 3 * size["MOST_OUTPUTS"] + size["SCRATCH_FLOATS"]
        return 112 + of_inputs + of_frames + of_sensors + 4 * (work + size["STATE_FLOATS"] + size["LARGEST_STATE"])

    def _fingerprint(self, files: Mapping[str, str]) -> str:
        """Of the bundle's description and weights, and of the code."""
        manifest = self.selection.manifest
        whole = repr((files, self.sizes, manifest.period_us, manifest.lead, self.selection.needs_double))
        return str(uuid.UUID(bytes=hashlib.sha256(whole.encode()).digest()[:16]))


def bundle_header(selection: Selection, sizes: Mapping[str, int], marks: Mapping[str, bytes]) -> str:
    """`marks` tell one build from another."""
    manifest = selection.manifest
    facts = {
        "PERIOD_US": int64(manifest.period_us),
        "LEAD_TICKS": manifest.lead,
        "COVERAGE": float(manifest.coverage),
        **marks,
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
        "/* The sizes of the library's tables and memory. */\n" + text.defines({**sizes, **_block_key(selection)}),
    ]
    return text.header(BUNDLE_HEADER, parts)


def _block_key(selection: Selection) -> dict[str, Code]:
    """Of what gives saved states their meaning. The code is left out, so that a block outlasts an upgrade of edgevs."""
    digits = hashlib.sha256(json.dumps([selection.bundle.fingerprint, *selection.sensors]).encode()).hexdigest()
    return {f"FINGERPRINT_{n}": hexadecimal(int(digits[8 * n : 8 * n + 8], 16)) for n in range(3)}


def _enumeration(name: str, constants: Mapping[str, Code], units: Mapping[str, str]) -> str:
    width = max(map(len, constants.values())) + 1
    lines = []
    for signal, constant in constants.items():
        meaning = f"{signal}, in {units[signal]}" if units.get(signal) else signal
        lines.append(f"    {constant + ',':{width}} {text.comment(meaning)}")
    return "\n".join(["typedef enum {", *lines, f"}} {name};"])


def _graph_code(selection: Selection) -> c_graphs.GraphCode:
    bundle = selection.bundle
    graphs = {str(bundle.path / graph.file): graph for graph in selection.graphs}
    return c_graphs.generate(
        {label: bundle.onnx(graph) for label, graph in graphs.items()},
        "edgevs_graphs.h",
        shapes={label: Shapes.of(bundle.manifest, graph) for label, graph in graphs.items()},
    )


def _calibration(declaration: str, selection: Selection) -> str:
    """The one that changes nothing but for the bundle's bounds."""
    rows = []
    for name, sensor in selection.sensors.items():
        lowest, highest = sensor.bounds or (-text.LARGEST_FLOAT, text.LARGEST_FLOAT)
        row = text.literal(tuple(map(single, (0, 1, lowest, highest))))
        rows.append(f"    {row}, {text.comment(name)}")
    return "\n".join(["/* Offset, gain, lowest and highest. */", f"{declaration} = {{{{", *rows, "}};"])


def rules_header(selection: Selection) -> str:
    """The constants of the Python runtime, so that each is stated once."""
    rules = {
        "NEVER": unsigned(NEVER),
        "ON_CHANGE": unsigned(ON_CHANGE),
        "LEAD_US": int64(selection.manifest.lead * selection.manifest.period_us),
        "MAX_GAP_US": int64(Ticker(0, selection.manifest.period_us).max_gap),
        "MAX_STEP_BACK_US": int64(MAX_STEP_BACK),
        "LATELY": unsigned(status.LATELY),
        "OUTLIER_MARGIN": selection.real(LIMITS_MARGIN),
        "NOVEL_ABOVE": single(status.NOVEL_ABOVE),
        "STATUS_WHILE_YOUNG": status_constant(status.STATUS_WHILE_YOUNG),
        "STATUS_WHEN_NOVEL": status_constant(status.STATUS_WHEN_NOVEL),
        "CHECK_SMOOTHING": single(-math.expm1(-1 / cross_checks.smoothing_ticks(selection.manifest.period_us))),
        "HOLDS_WITHIN": single(snapping.HOLDS_WITHIN),
        "CORRECTING_RUNS": continuity.CORRECTING_RUNS,
        "NEGLIGIBLE": single(continuity.NEGLIGIBLE),
    }
    return text.header("edgevs_rules.h", [text.defines(rules)])
