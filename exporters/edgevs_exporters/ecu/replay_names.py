"""What the program `replay` needs of the bundle, to read a log and to write the CSV."""

import csv
import io

from edgevs_exporters.ecu import text
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.ecu.text import Table, hexadecimal
from edgevs_runtime.base.atomic import spreadsheet_text
from edgevs_runtime.recordings.buses import message_of_any_nodes
from edgevs_runtime.serving.readings import STATUSES

_LONGEST_STRING = 100  # bytes; compilers need only take 4,095
_DECLARATIONS = """#include <stdint.h>

/* A message of the bundle, by which its bus is recognised in a log. */
typedef struct {
    int bus;
    uint32_t mask, id;
} landmark;

extern const landmark landmarks[];
extern const char *const heading[], *const status_names[], *const bus_names[];"""


def replay_names(selection: Selection) -> dict[str, str]:
    heading = Table("const char *const heading", _heading(selection))
    landmarks = Table("const landmark landmarks", _landmarks(selection))
    statuses = Table("const char *const status_names", [status.encode() for status in STATUSES])
    buses = Table("const char *const bus_names", [bus.encode()[:_LONGEST_STRING] for bus in selection.buses or [""]])
    counts = text.defines({"LANDMARKS": len(landmarks), "HEADING_PIECES": len(heading)}, prefix="")
    return {
        "replay_names.h": text.header("replay_names.h", [_DECLARATIONS, counts]),
        "replay_names.c": text.source(['"replay.h"'], [heading, statuses, buses, landmarks]),
    }


def _heading(selection: Selection) -> list[bytes]:
    columns = [spreadsheet_text(name + part) for name in selection.sensors for part in ("", ":low", ":high", ":status")]
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(["time", *(name.replace("\0", "?") for name in columns)])
    heading = line.getvalue().removesuffix("\n").encode()
    return [heading[start : start + _LONGEST_STRING] for start in range(0, len(heading), _LONGEST_STRING)]


def _landmarks(selection: Selection) -> list[tuple[str, str, str]]:
    layouts = [signal.layout for signal in selection.manifest.signals if signal.layout]
    messages = {(x.bus, *message_of_any_nodes(x)) for x in layouts if x.bus in selection.buses}
    return [(selection.bus_constants[bus], hexadecimal(mask), hexadecimal(i)) for bus, mask, i in sorted(messages)]
