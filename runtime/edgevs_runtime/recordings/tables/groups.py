"""An instrument's channels as tables: one for those that share their times, or their length and a clock among them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from edgevs_runtime.base.errors import listed
from edgevs_runtime.recordings.instruments.channels import Channel, Recording
from edgevs_runtime.recordings.tables.clock_names import has_plain_name, has_time_word, may_be_time
from edgevs_runtime.recordings.tables.data_frames import in_blocks
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header, one_line
from edgevs_runtime.recordings.tables.rates import Rates


class _Paced(NamedTuple):
    """In place of a clock, for channels with a rate of their own."""

    length: int
    step: float


def in_groups(recording: Recording, findings: Findings) -> list[tuple[Header, Iterator[Any]]]:
    """The largest first."""
    channels, rates = recording.channels, Rates(recording)
    clocks = {(channel.path[:-1], len(channel.values)) for channel in channels if _is_clock(channel)}
    groups: dict[object, list[tuple[str, Channel]]] = {}
    for name, channel in zip(_names(channels), channels, strict=True):
        groups.setdefault(_clock_of(channel, clocks, rates), []).append((name, channel))
    with_signals = [key for key, group in groups.items() if not all(_is_clock(channel) for _, channel in group)]
    largest_first = sorted(with_signals or groups, key=lambda key: -len(groups[key]) * len(groups[key][0][1].values))
    steps: dict[object, float | None] = {largest_first[0]: rates.common_step}
    steps |= {key: key.step for key in groups if isinstance(key, _Paced)}
    unclear = [f"'{name}'" for key in groups if isinstance(key, int) and not steps.get(key) for name, _ in groups[key]]
    if unclear and rates.differ:
        findings.warn(
            f"it states rates for single signals, but none clearly for {listed(unclear)}. "
            "Save each signal with a clock, or in a struct with its rate"
        )
    return [_table(groups[key], steps.get(key)) for key in largest_first]


def _is_clock(channel: Channel) -> bool:
    if channel.times is not None:
        return False
    header, values = Header([channel.path[-1]], [channel.unit]), channel.values
    if values.dtype.kind in "MU" or has_plain_name(header, 0):
        return values.dtype.kind == "M" or has_time_word(channel.path[-1])
    return may_be_time(header, 0) and bool(np.all(values[1:] >= values[:-1]) and values[-1] > values[0])


def _clock_of(channel: Channel, clocks: set[tuple[tuple[str, ...], int]], rates: Rates) -> object:
    """Its own times, or else the nearest group or struct around it that holds a clock of its length, or a rate."""
    if channel.times is not None:
        return channel.times.tobytes()
    length = len(channel.values)
    for depth in reversed(range(len(channel.path))):
        if (scope := (channel.path[:depth], length)) in clocks:
            return scope
        if rates.differ and (step := rates.step_of(channel.path, depth)):
            return _Paced(length, step)
    elsewhere = [clock for clock in clocks if clock[1] == length]
    return elsewhere[0] if len(elsewhere) == 1 else length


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
