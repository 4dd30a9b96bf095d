"""An instrument's channels as tables: one for those that share their times, or their length and a clock among them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from edgevs_runtime.recordings.instruments.channels import Channel, Recording
from edgevs_runtime.recordings.tables.clock_names import has_plain_name, has_time_word, may_be_time
from edgevs_runtime.recordings.tables.data_frames import in_blocks
from edgevs_runtime.recordings.tables.header import Header, one_line
from edgevs_runtime.recordings.tables.preamble import stated_step


def in_groups(recording: Recording) -> list[tuple[Header, Iterator[Any]]]:
    """The largest first."""
    channels = recording.channels
    clocks = {(channel.path[:-1], len(channel.values)) for channel in channels if _is_clock(channel)}
    groups: dict[object, list[tuple[str, Channel]]] = {}
    for name, channel in zip(_names(channels), channels, strict=True):
        groups.setdefault(_clock_of(channel, clocks), []).append((name, channel))
    with_signals = [group for group in groups.values() if not all(_is_clock(channel) for _, channel in group)]
    largest_first = sorted(with_signals or groups.values(), key=lambda group: -len(group) * len(group[0][1].values))
    step = stated_step(recording.settings)
    return [_table(group, None if place else step) for place, group in enumerate(largest_first)]


def _is_clock(channel: Channel) -> bool:
    if channel.times is not None:
        return False
    header, values = Header([channel.path[-1]], [channel.unit]), channel.values
    if values.dtype.kind in "MU" or has_plain_name(header, 0):
        return values.dtype.kind == "M" or has_time_word(channel.path[-1])
    return may_be_time(header, 0) and bool(np.all(values[1:] >= values[:-1]) and values[-1] > values[0])


def _clock_of(channel: Channel, clocks: set[tuple[tuple[str, ...], int]]) -> object:
    """Its own times, or else the nearest group or struct around it that holds a clock of its length."""
    if channel.times is not None:
        return channel.times.tobytes()
    length = len(channel.values)
    around = [(channel.path[:depth], length) for depth in reversed(range(len(channel.path)))]
    elsewhere = [clock for clock in clocks if clock[1] == length]
    return next((scope for scope in around if scope in clocks), elsewhere[0] if len(elsewhere) == 1 else length)


def _names(channels: list[Channel]) -> list[str]:
    """Each has as much of its path in front as tells it from the others. A clock's name stays plain."""
    endings = Counter(channel.path[start:] for channel in channels for start in range(len(channel.path)))
    names = []
    for channel in channels:
        own = (channel.path[start:] for start in reversed(range(len(channel.path))))
        shortest = next((ending for ending in own if endings[ending] == 1 or _is_clock(channel)), channel.path)
        names.append(one_line(".".join(shortest)) or "unnamed")
    return names


def _table(group: list[tuple[str, Channel]], step: float | None) -> tuple[Header, Iterator[Any]]:
    header = Header([name for name, _ in group], [channel.unit for _, channel in group], step=step)
    columns = [channel.values for _, channel in group]
    if (times := group[0][1].times) is None:
        return header, in_blocks(columns)
    header = replace(header, names=["index", *header.names], units=["us", *header.units], has_index=True, is_timed=True)
    return header, in_blocks([times, *columns])
