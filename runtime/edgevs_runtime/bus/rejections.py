"""Frames that were received but not believed, and how users are told of them."""

from collections import Counter
from collections.abc import Iterable
from typing import Literal, NamedTuple

from edgevs_runtime.base.errors import counted, listed
from edgevs_runtime.bus.frames import id_text
from edgevs_runtime.bus.signals import Signal

Reason = Literal["counter", "checksum", "senders", "fragments"]
_WORDING = {
    "counter": ("frame", "whose alive counter stood still"),
    "checksum": ("frame", "with a wrong checksum"),
    "senders": ("frame", "whose id had two senders at once"),
    "fragments": ("multi-frame message", "with a lost, late or repeated fragment"),
}


class Rejection(NamedTuple):
    """What is counted: frames, or for `fragments` whole messages."""

    bus: str
    frame_id: int
    reason: Reason


def by_message(rejected: Counter[Rejection], signals: Iterable[Signal]) -> dict[str, dict[str, int]]:
    """Message -> reason -> count. A message that none of `signals` is in goes by its id."""
    layouts = {signal.message: signal.layout for signal in signals if signal.layout and signal.message}
    counts: dict[str, dict[str, int]] = {}
    for (bus, frame_id, reason), count in sorted(rejected.items()):
        names = (name for name, layout in layouts.items() if layout.bus == bus and layout.matches(frame_id))
        reasons = counts.setdefault(next(names, id_text(frame_id)), {})
        reasons[reason] = reasons.get(reason, 0) + count
    return counts


def remarks(counts: dict[str, dict[str, int]]) -> list[str]:
    """A line for each reason in what `by_message` gave."""
    lines = []
    for reason, (noun, what) in _WORDING.items():
        own = Counter({message: reasons[reason] for message, reasons in counts.items() if reason in reasons})
        if own:
            messages = listed([f"{message} ({count:,})" for message, count in own.most_common()])
            lines.append(f"dropped {counted(own.total(), noun)} {what}: {messages}")
    return lines
