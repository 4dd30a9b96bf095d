"""What several test files need."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from edgevs_runtime.base import documents
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import Frame
from edgevs_runtime.recordings import logs
from edgevs_runtime.recordings.drives import all_signals, load_databases, open_drives
from support import forked

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
SENSORS = TORQUE, CURRENT, TEMPERATURE = ["Shaft.Torque", "Shunt.BatteryCurrent", "Winding.MotorTemp"]
EDGEVS = [sys.executable, "-m", "edgevs"]


def cli(*arguments, cwd=None, status=0, afresh=False, **options):
    """Commands that need torch are forked, unless they are to start `afresh`, as a user's do."""
    words = list(map(str, arguments))
    if words[0] in ("train", "export") and not afresh and not options:
        done = forked.run(words, cwd)
    else:
        done = subprocess.run([*EDGEVS, *words], cwd=cwd, capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def as_list(batch):
    rows = zip(batch.time.tolist(), batch.bus, batch.id.tolist(), batch.data, batch.length, strict=True)
    return [
        Frame(time, batch.buses[bus], frame_id, data[:length].tobytes()) for time, bus, frame_id, data, length in rows
    ]


def read_log(path):
    log_format, head = logs.recognise(path)
    damage = Damage()
    return [frame for batch in log_format.read(path, head, damage) for frame in as_list(batch)], damage


def final_values(log, *dbc):
    databases = load_databases(dbc)
    (drive,) = open_drives(log, databases)
    names = [signal.name for signal in all_signals([drive], databases)]
    return dict(zip(names, list(drive.ticks(names, 100_000))[-1].values[-1].tolist(), strict=True))


def write_table(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), "%.8g", ",", header=",".join(columns), comments="")
    return path


def reseal(path, change):
    """Edit a model's or a bundle's JSON as one who knows the format would, checksum and all."""
    fields = json.loads(path.read_text())
    change(fields)
    kind, version = fields.pop("format"), fields.pop("format_version")
    documents.write_document(path, kind, version, fields)


def without_ids(log, out, *ids):
    out.write_text("".join(line for line in log.read_text().splitlines(True) if line.split()[2][:3] not in ids))
    return out


def walk(random, count, ticks=20):
    """A smooth random course near 0, which turns about every so many ticks."""
    knots = random.normal(size=-(-count // ticks) + 1)
    return np.interp(np.arange(count), np.arange(0, count + ticks, ticks), knots)
