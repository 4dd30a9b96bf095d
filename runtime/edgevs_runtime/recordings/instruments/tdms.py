"""National Instruments' TDMS, through npTDMS."""

import logging
from collections.abc import Mapping
from itertools import compress
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.reader import TdmsReader
from nptdms.timestamp import TdmsTimestamp

from edgevs_runtime.base.errors import first_line
from edgevs_runtime.base.units import usual_unit
from edgevs_runtime.recordings.instruments.channels import Channel, Recording, Setting, check_size, evenly

Properties = Mapping[str, Any]
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}
_FIRST_REAL_DATE = np.datetime64("1971")  # LabVIEW writes 1904 for a relative time
_OF_TIMING = ("wf_start_time", "wf_start_offset", "wf_increment")


class _Timings(TdmsReader):
    """npTDMS keeps only a property's last value, but a waveform that is appended states its own start and step."""

    def __init__(self, path: Path) -> None:
        self.stated: dict[str, dict[int, dict[str, Any]]] = {}  # by channel, and by how many values came before
        super().__init__(str(path))
        try:
            self.read_metadata()
        finally:
            self.close()

    def _read_segment_metadata(self, *arguments: Any) -> Any:
        segment, properties = super()._read_segment_metadata(*arguments)
        for channel, pairs in (properties or {}).items():
            if timing := {key: _plain(value) for key, value in pairs if key in _OF_TIMING}:
                before = self.object_metadata[channel].num_values if channel in self.object_metadata else 0
                self.stated.setdefault(channel, {}).setdefault(before, {}).update(timing)
        return segment, properties


def _plain(value: Any) -> Any:
    return value.as_datetime64() if isinstance(value, TdmsTimestamp) else value


def read(path: Path) -> Recording:
    recording, complaints = Recording(), BufferingHandler(capacity=1_000_000)
    logging.getLogger("nptdms").addHandler(complaints)
    timings = _Timings(path)
    check_size(sum(each.num_values for each in timings.object_metadata.values()))
    file = TdmsFile.read(path)
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    waveforms = [_waveforms(each.properties, timings.stated.get(each.path, {}), len(each)) for each in channels]
    timed = [all(map(_step, own.values())) for own in waveforms]
    are_dated = all(_is_dated(own[0]) for own in compress(waveforms, timed))
    for channel, own, is_timed in zip(channels, waveforms, timed, strict=True):
        values, properties = channel[:], channel.properties
        if values.dtype.kind not in "fiubM" and "time" not in channel.name.lower():
            recording.left_out.append(f"'{channel.name}' (no numbers)")
            continue
        times = _times(own, len(values), are_dated) if is_timed else None
        unit = str(properties.get("unit_string") or properties.get("NI_UnitDescription", ""))
        plain = values if values.dtype.kind == "M" else values.astype(float if values.dtype.kind in "fiub" else str)
        recording.add(Channel((channel.group_name, channel.name), plain, unit, times))
    for scope, part in [((), file), *(((group.name,), group) for group in file.groups())]:
        recording.settings += [Setting(scope, key, str(value)) for key, value in part.properties.items()]
    if complaints.buffer:
        complaint = first_line(Exception(complaints.buffer[0].getMessage()))
        recording.remarks.append(f"it is cut off or damaged, and is read as far as it goes ({complaint})")
    return recording


def _waveforms(final: Properties, stated: Mapping[int, Properties], count: int) -> dict[int, Properties]:
    """The properties of each waveform in a channel, by the place of its first value.

    A property holds from the start, however late it is first stated. One that no values follow corrects the last.
    """
    current = dict(final)
    for timing in reversed(list(stated.values())):
        current |= timing
    waveforms: dict[int, Properties] = {0: current}
    for place, timing in stated.items():
        if (changed := current | dict(timing)) != current:
            waveforms[place if place < count else max(waveforms)] = current = changed
    return waveforms


def _times(waveforms: Mapping[int, Properties], count: int, is_dated: bool) -> np.ndarray:
    """In microseconds. A waveform that states no new start follows on from the one before."""
    origin = 0 if is_dated else _start_time(waveforms[0])
    parts, former_start, follows_at = [], None, 0.0
    for (first, properties), end in zip(waveforms.items(), [*list(waveforms)[1:], count], strict=True):
        offset = float(properties.get("wf_start_offset", 0)) * _seconds_in_x(properties)
        stated_start = _start_time(properties) - origin + offset
        start, step = follows_at if stated_start == former_start else stated_start, _step(properties)
        parts.append(evenly(end - first, start, step))
        former_start, follows_at = stated_start, start + (end - first) * step
    return np.concatenate(parts)


def _seconds_in_x(properties: Properties) -> float:
    """0 where its x axis is no time."""
    return _SECONDS.get(usual_unit(str(properties.get("wf_xunit_string") or "s")), 0)


def _step(properties: Properties) -> float:
    """0 where it is no waveform over time. Some writers give every channel a step of 1 and no start."""
    step = float(properties.get("wf_increment", 0))
    is_placeholder = step == 1 and not _is_dated(properties) and "wf_xunit_string" not in properties
    return step * _seconds_in_x(properties) if step > 0 and not is_placeholder else 0


def _is_dated(properties: Properties) -> bool:
    start = properties.get("wf_start_time")
    return isinstance(start, np.datetime64) and bool(start > _FIRST_REAL_DATE)


def _start_time(properties: Properties) -> float:
    """As a Unix time, or 0."""
    start = properties.get("wf_start_time")
    return float((start - np.datetime64("1970")) / np.timedelta64(1, "s")) if isinstance(start, np.datetime64) else 0
