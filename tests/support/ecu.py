"""Building the C for control units, and comparing its readings with those of `replay`."""

import io
import os
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import edgevs
from edgevs_exporters.ecu.compiling import write_files
from edgevs_exporters.ecu.folder import all_files
from edgevs_exporters.ecu.library import Library
from edgevs_exporters.ecu.selection import Selection
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import ERROR, EXTENDED, ID_BITS, REMOTE, SECOND

STRICT = "-Wall -Wextra -Werror -pedantic -Wshadow -Wvla -Wdouble-promotion"
SANITISED = f"-O0 {STRICT} -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
CORTEX_M4F = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
# The library has no heap to leak, and the leak checker cannot run in every container.
ENVIRONMENT = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}


def need(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"{missing[0]} is not installed")


def run(*command, status=0, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, env=ENVIRONMENT, check=False, **options)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert done.returncode == status, done.stdout[-2000:] + done.stderr[-4000:]
    return done


def sources(bundle, folder, sensors=None, **options):
    """The folder of `build --target c`, without the compiling that a build does to check and measure it."""
    library = Library(Selection(Bundle(bundle), sensors, **options))
    write_files(folder, all_files(library))
    return library


def make(folder, compiler="gcc", flags=SANITISED):
    need("make", compiler)
    run("make", "-C", folder, f"CC={compiler}", f"CFLAGS={flags}")
    return folder / "replay"


def candump(frames):
    lines = []
    for time, bus, frame_id, data in frames:
        name = f"{frame_id & (ID_BITS | ERROR):08X}" if frame_id & (EXTENDED | ERROR) else f"{frame_id & ID_BITS:03X}"
        payload = "R" if frame_id & REMOTE else ("#0" if len(data) > 8 else "") + data.hex().upper()
        lines.append(f"({time // SECOND}.{time % SECOND:06}) {bus} {name}#{payload}\n")
    return "".join(lines)


def table_of(csv_text):
    return pd.read_csv(io.StringIO(csv_text), dtype={"time": str})


def replayed(bundle, files, out, **options):
    edgevs.replay(files, bundle, out=out, engine="cpu", **options)
    return table_of(out.read_text("utf-8"))


def assert_alike(found, expected, within=0.01):
    """The same times and statuses, and numbers within a share of each estimate's standard deviation.

    Gives the largest such share.
    """
    assert list(found.columns) == list(expected.columns)
    assert found["time"].tolist() == expected["time"].tolist()
    largest = 0.0
    for first in range(1, len(expected.columns), 4):
        name, numbers = expected.columns[first], slice(first, first + 3)
        differs = found.iloc[:, first + 3] != expected.iloc[:, first + 3]
        assert not differs.any(), f"{name} has another status at {expected['time'][differs].tolist()[:5]}"
        ours, theirs = (table.iloc[:, numbers].to_numpy(float) for table in (found, expected))
        assert (np.isnan(ours) == np.isnan(theirs)).all()
        if not np.isnan(theirs).all():
            largest = max(largest, np.nanmax(np.abs(ours - theirs)) / np.nanstd(theirs[:, 0]))
            assert largest <= within, name
    return largest


def statuses_in(table):
    return set(table.iloc[:, 4::4].to_numpy().ravel())


def agrees_with_replay(program, bundle, log, within=0.01, **options):
    """Gives the readings."""
    found = table_of(run(program, input=log.read_bytes()).stdout)
    assert_alike(found, replayed(bundle, log, log.with_suffix(".csv"), **options), within)
    return found
