"""What the daemon remembers of the last minute, for its clients."""

import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.daemon.control.overview import (
    TRACE_SECONDS,
    ChannelOverview,
    OutputOverview,
    Overview,
    SensorOverview,
)
from edgevs_runtime.daemon.inputs.channels import Channel
from edgevs_runtime.daemon.outputs.metrics import Counts
from edgevs_runtime.serving.pipeline import Pipeline
from edgevs_runtime.serving.readings import Reading

_TRACE_STEP = 0.499  # seconds between the points of a trace; just under 0.5, since times are rounded
_TRAFFIC_SECONDS = 3  # over which a channel's rate and state are judged


class _Point(NamedTuple):
    time: float
    estimate: float | None
    physical: float | None


class _Traffic(NamedTuple):
    """A channel's counts at one moment."""

    time: float
    frames: int
    error_frames: int


class Recent:
    """A reading is no longer given out once the next is more than `patience` microseconds overdue."""

    def __init__(self, counts: Counts, patience: int) -> None:
        self._counts, self._patience = counts, patience
        self._started = time.monotonic()
        self._latest: dict[str, Reading] = {}
        self._traces: dict[str, deque[_Point]] = {}
        self._traffic = {channel.name: deque([_traffic(channel)], _TRAFFIC_SECONDS) for channel in counts.channels}

    def note(self, pipeline: Pipeline, readings: Sequence[Reading]) -> None:
        for reading in readings:
            name = reading.sensor
            self._latest[name] = reading
            if (trace := self._traces.get(name)) is None:
                trace = self._traces[name] = deque(maxlen=round(TRACE_SECONDS / _TRACE_STEP) + 1)
            if not trace or reading.time - trace[-1].time >= _TRACE_STEP:
                trace.append(_Point(reading.time, reading.value, pipeline.physical.get(name)))

    def note_traffic(self) -> None:
        now = time.monotonic()
        for channel in self._counts.channels:
            earlier = self._traffic[channel.name]
            if now - earlier[-1].time >= 1:
                earlier.append(_traffic(channel))

    def keep_only_served(self, pipeline: Pipeline) -> None:
        self._latest = {name: reading for name, reading in self._latest.items() if name in pipeline.rates}
        self._traces = {name: trace for name, trace in self._traces.items() if name in pipeline.rates}

    def forget_readings(self) -> None:
        self._latest.clear()
        self._traces.clear()

    def reading(self, pipeline: Pipeline, name: str, now: int) -> Reading:
        every = pipeline.dispatcher.every
        if name not in every:
            raise EdgevsError(f"{name} is not being served. Add it first: edgevs sensor add {name}")
        oldest = now - (every[name] + 1 - pipeline.bundle.manifest.lead) * pipeline.period - self._patience
        latest = self._latest.get(name)
        if latest is not None and latest.time * SECOND >= oldest:
            return latest
        return Reading(now / SECOND, name, None, None, None, "unavailable")

    def overview(self, pipeline: Pipeline, now: int) -> Overview:
        counts, rates = self._counts, served_rates(pipeline)
        return Overview(
            bundle=str(pipeline.bundle.path),
            uptime=time.monotonic() - self._started,
            ticks=counts.ticks,
            late_ticks=counts.late_ticks,
            skipped_ticks=counts.skipped_ticks,
            engine_errors=counts.engine_errors,
            cost_level=counts.level,
            sensors=[self._sensor(pipeline, name, rate, now) for name, rate in rates.items() if rate],
            channels=[self._channel(channel) for channel in counts.channels],
            outputs=[OutputOverview(output.name, output.is_working, output.lost) for output in counts.outputs],
            served_by=pipeline.dispatcher.served_by,
        )

    def _sensor(self, pipeline: Pipeline, name: str, rate: float, now: int) -> SensorOverview:
        manifest, reading = pipeline.bundle.manifest, self.reading(pipeline, name, now)
        front = (now + manifest.lead * pipeline.period) / SECOND  # a forecast's time lies ahead
        return SensorOverview(
            name=name,
            unit=manifest.sensors[name].signal.unit,
            rate=rate,
            value=reading.value,
            low=reading.low,
            high=reading.high,
            status=reading.status,
            faults=list(reading.faults),
            is_watched=name in pipeline.watched,
            physical=pipeline.physical.get(name),
            alarm=next((alarm.event for alarm in pipeline.alarms if alarm.sensor == name), None),
            trace=[(front - at, estimate, physical) for at, estimate, physical in self._traces.get(name, ())],
            label=reading.label,
        )

    def _channel(self, channel: Channel) -> ChannelOverview:
        before, now = self._traffic[channel.name][0], _traffic(channel)
        rate = (now.frames - before.frames) / max(now.time - before.time, 1e-3)
        rejected = sum(count for key, count in self._counts.rejected.items() if key.bus == channel.name)
        counts = now.frames, now.error_frames, channel.drops, rejected
        if not channel.is_up:
            return ChannelOverview(channel.name, "down", 0.0, *counts)
        if channel.is_bus_off:
            return ChannelOverview(channel.name, "bus-off", 0.0, *counts)
        if now.error_frames > before.error_frames:
            return ChannelOverview(channel.name, "errors", rate, *counts)
        return ChannelOverview(channel.name, "up" if rate else "silent", rate, *counts)


def served_rates(pipeline: Pipeline) -> dict[str, float]:
    """Each sensor of the bundle and its rate in Hz; 0 for one that is not being served."""
    every, fastest = pipeline.dispatcher.every, SECOND / pipeline.period
    return {name: fastest / every[name] if name in every else 0 for name in pipeline.bundle.manifest.sensors}


def _traffic(channel: Channel) -> _Traffic:
    return _Traffic(time.monotonic(), channel.frames, channel.error_frames)
