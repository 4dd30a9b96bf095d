"""MCAP recordings whose messages are JSON. A signal is named `topic.field`."""

import json
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mcap import records
from mcap.stream_reader import StreamReader

from edgevs_runtime.base.errors import counted, first_line
from edgevs_runtime.recordings.instruments.channels import Channel, Recording, check_size

_LONGEST_LIST = 64  # a longer one is an image or a scan


@dataclass
class _Topic:
    times: "array[int]" = field(default_factory=lambda: array("Q"))
    fields: dict[str, tuple["array[int]", "array[float]"]] = field(default_factory=dict)  # messages, and values

    def add(self, time: int, message: Any) -> int:
        """Gives the number of its values."""
        numbers = dict(_numbers(message, ""))
        for name, value in numbers.items():
            rows, values = self.fields.get(name) or self.fields.setdefault(name, (array("q"), array("d")))
            rows.append(len(self.times))
            values.append(value)
        self.times.append(time)
        return len(numbers)


def _numbers(value: Any, name: str) -> Iterator[tuple[str, float]]:
    if isinstance(value, int | float):
        yield name, float(value)
    elif isinstance(value, dict) or (isinstance(value, list) and len(value) <= _LONGEST_LIST):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _numbers(inner, f"{name}.{key}")


def read(path: Path) -> Recording:
    recording = Recording()
    for name, topic in _topics(path, recording).items():
        times = (np.array(topic.times) // 1000).astype(float)
        order = np.argsort(times, kind="stable")  # chunks may overlap in time
        times = times[order]
        for ending, (rows, values) in topic.fields.items():
            column = np.full(len(times), np.nan)
            column[rows] = values
            recording.add(Channel((name + ending,), column[order], times=times))
    return recording


def _topics(path: Path, recording: Recording) -> dict[str, _Topic]:
    channels: dict[int, Any] = {}
    topics: dict[str, _Topic] = {}
    size = skipped = 0
    for record in _records(path, recording):
        if isinstance(record, records.Channel):
            channels[record.id] = record
        elif isinstance(record, records.Message):
            try:
                if (channel := channels[record.channel_id]).message_encoding == "json":
                    topic = topics.setdefault(channel.topic, _Topic())
                    size += topic.add(record.log_time, json.loads(record.data))
            except (KeyError, ValueError, OverflowError, RecursionError):
                skipped += 1
            check_size(size)
    others = {own.topic: own.message_encoding for own in channels.values() if own.message_encoding != "json"}
    recording.left_out += [f"{topic!r} ({encoding!r}, and no JSON)" for topic, encoding in others.items()]
    if skipped:
        recording.remarks.append(f"skipped {counted(skipped, 'damaged message')}")
    return topics


def _records(path: Path, recording: Recording) -> Iterator[Any]:
    """From the start and without the index, which a recording that was cut off lacks."""
    with path.open("rb") as file:
        try:
            yield from StreamReader(file, validate_crcs=True).records
        except Exception as error:  # a damaged file raises whatever it happens to trip
            place = f"after {file.tell():,} bytes ({first_line(error)})"
            recording.remarks.append(f"it is cut off or damaged {place}, and the rest is lost")
