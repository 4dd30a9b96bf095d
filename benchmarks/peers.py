"""What the benchmarks measure edgevs against, and how they measure."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import can
import cantools
import numpy as np


def cantools_messages(dbc: Path) -> dict:
    """By id. Value tables are dropped, since cantools refuses orphaned ones."""
    text = re.sub(r"(?m)^VAL_ .*$", "", dbc.read_text("cp1252"))
    return {message.frame_id: message for message in cantools.database.load_string(text, "dbc", strict=False).messages}


def decode_plainly(frames: Iterable[can.Message], messages: dict) -> int:
    count = 0
    for frame in frames:
        count += 1
        try:
            messages[frame.arbitration_id].decode(frame.data, decode_choices=False, allow_truncated=True)
        except (KeyError, cantools.database.DecodeError):
            continue
    return count


def seconds(work: Callable[[], object], runs: int = 3) -> float:
    """The median."""
    marks = [time.perf_counter()]
    for _ in range(runs):
        work()
        marks.append(time.perf_counter())
    return float(np.median(np.diff(marks)))


def in_own_process(code: str) -> tuple[str, float]:
    """What `code` prints, and its peak of resident memory in MB."""
    peak = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    *lines, kilobytes = subprocess.check_output([sys.executable, "-c", code + peak], text=True).splitlines()
    return "\n".join(lines), int(kilobytes) / 1000
