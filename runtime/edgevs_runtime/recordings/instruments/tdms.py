"""National Instruments' TDMS, through npTDMS."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.base.units import usual_unit
from edgevs_runtime.recordings.instruments.channels import Channel, Recording, check_size, evenly

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}
_FIRST_REAL_DATE = np.datetime64("1971")  # LabVIEW writes 1904 for a relative time


def read(path: Path) -> Recording:
    recording, complaints = Recording(), BufferingHandler(capacity=1_000_000)
    logging.getLogger("nptdms").addHandler(complaints)
    check_size(sum(len(channel) for group in TdmsFile.read_metadata(path).groups() for channel in group.channels()))
    file = TdmsFile.read(path)
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    are_dated = all(_start(channel) for channel in channels if _step(channel))
    for channel in channels:
        values, step, properties = channel[:], _step(channel), channel.properties
        if values.dtype.kind not in "fiubM" and "time" not in channel.name.lower():
            recording.left_out.append(f"'{channel.name}' (no numbers)")
            continue
        start = float(properties.get("wf_start_offset", 0)) * _seconds_in_x(channel) + (
            _start(channel) if are_dated else 0
        )
        times = evenly(len(values), start, step) if step else None
        unit = str(properties.get("unit_string") or properties.get("NI_UnitDescription", ""))
        plain = values if values.dtype.kind == "M" else values.astype(float if values.dtype.kind in "fiub" else str)
        recording.add(Channel((channel.group_name, channel.name), plain, unit, times))
    recording.settings = [
        (key, str(value)) for part in [file, *file.groups()] for key, value in part.properties.items()
    ]
    if complaints.buffer:
        complaint = first_line(Exception(complaints.buffer[0].getMessage()))
        recording.remarks.append(f"it is cut off or damaged, and is read as far as it goes ({complaint})")
    return recording


def _seconds_in_x(channel: Any) -> float:
    """0 where its x axis is no time."""
    return _SECONDS.get(usual_unit(str(channel.properties.get("wf_xunit_string") or "s")), 0)


def _step(channel: Any) -> float:
    """0 where it is no waveform over time. Some writers give every channel a step of 1 and no start."""
    step = float(channel.properties.get("wf_increment", 0))
    is_placeholder = step == 1 and not _start(channel) and "wf_xunit_string" not in channel.properties
    return step * _seconds_in_x(channel) if step > 0 and not is_placeholder else 0


def _start(channel: Any) -> float:
    """As a Unix time, or 0."""
    start = channel.properties.get("wf_start_time")
    if not isinstance(start, np.datetime64) or not start > _FIRST_REAL_DATE:
        return 0
    return float((start - np.datetime64("1970")) / np.timedelta64(1, "s"))
