"""What an instrument's file holds, whatever its format."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

MAX_VALUES = 50_000_000


class Unreadable(Exception):
    """Why a file is not read, and what to do about it."""


@dataclass(frozen=True)
class Channel:
    path: tuple[str, ...]  # its groups or structs, and its own name
    values: np.ndarray  # numbers, dates or text
    unit: str = ""
    times: np.ndarray | None = None  # microseconds, where the format gives them; else another channel may


class Setting(NamedTuple):
    """A single value, which may be a rate."""

    scope: tuple[str, ...]  # the group or struct that holds it
    key: str
    value: str


@dataclass
class Recording:
    channels: list[Channel] = field(default_factory=list)
    settings: list[Setting] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # what is no series of numbers, each with why
    remarks: list[str] = field(default_factory=list)
    size: int = 0

    def add(self, channel: Channel) -> None:
        self.size += len(channel.values)
        check_size(self.size)
        if len(channel.values):
            self.channels.append(channel)


def check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise Unreadable(f"it has more than the limit of {MAX_VALUES:,} values. Save fewer channels, or a shorter time")


def evenly(count: int, start: float, step: float) -> np.ndarray:
    """Microseconds, from seconds."""
    return np.round(start * 1e6) + np.round(np.arange(count) * (step * 1e6))
