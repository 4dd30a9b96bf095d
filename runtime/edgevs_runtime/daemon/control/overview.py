"""All that a daemon tells of itself at one moment. `edgevs top` shows it."""

from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from edgevs_runtime.serving.readings import Status

TRACE_SECONDS = 60


@dataclass(frozen=True)
class SensorOverview:
    name: str
    unit: str
    rate: float  # in Hz
    value: float | None
    low: float | None
    high: float | None
    status: Status
    faults: list[str]  # the inputs at fault
    is_watched: bool
    physical: float | None  # None unless it is watched and on the bus
    alarm: str | None  # the event that is raised and not yet over
    trace: list[tuple[float, float | None, float | None]]  # seconds ago, the estimate, the physical value
    label: str | None = None  # of a class


@dataclass(frozen=True)
class ChannelOverview:
    name: str
    state: Literal["up", "silent", "errors", "bus-off", "down"]
    frame_rate: float  # per second, of the frames that pass the filters
    frames: int
    error_frames: int
    dropped_frames: int
    rejected_frames: int  # for their alive counter, their checksum or a lost fragment


@dataclass(frozen=True)
class OutputOverview:
    name: str
    is_working: bool
    lost: int


@dataclass(frozen=True)
class Overview:
    bundle: str
    uptime: float  # in seconds
    ticks: int
    late_ticks: int
    skipped_ticks: int
    engine_errors: int
    cost_level: int
    sensors: list[SensorOverview]  # those that are being served
    channels: list[ChannelOverview]
    outputs: list[OutputOverview]
    served_by: Literal["C", "Python"] = "Python"  # C where the native engine serves whole ticks

    def as_dict(self) -> dict[str, Any]:
        return msgspec.to_builtins(self)
