"""How wide a reading's interval is: the largest of its curve, the graph's spread, and what its faults cost."""

from collections.abc import Sequence

import numpy as np

from edgevs_runtime.bundle.manifest import Interval


def least_half_width(interval: Interval, at_fault: Sequence[bool], messages: Sequence[str]) -> float:
    """What faulty inputs cost. Whatever the fault, an input is trusted no more than a missing one."""
    inputs = zip(messages, interval.if_silent, at_fault, strict=True)
    by_lost_message = {message: width for message, width, is_lost in inputs if is_lost}
    widths = list(by_lost_message.values())
    if len(by_lost_message) >= 2:
        most_measured = len(interval.by_missing)
        widths.append(interval.by_missing[min(len(by_lost_message), most_measured) - 1])
    return max(widths, default=0.0)


class Curves:
    """The half-widths of several sensors against their estimates: straight between knots, and level beyond."""

    def __init__(self, intervals: Sequence[Interval]) -> None:
        most = max((len(interval.estimates) for interval in intervals), default=1)
        self._knots = np.full((len(intervals), most), np.inf)
        # A piece for each number of knots at or below the estimate: where it starts, its width there, and its slope.
        pieces = np.zeros((3, len(intervals), most + 1))
        for sensor, interval in enumerate(intervals):
            knots, widths, count = interval.estimates, interval.half_widths, len(interval.estimates)
            starts, heights, slopes = pieces[:, sensor]
            self._knots[sensor, :count] = starts[1 : count + 1] = knots
            heights[: count + 1] = [widths[0], *widths]
            np.divide(np.diff(widths), np.diff(knots), out=slopes[1:count], where=np.diff(knots) > 0)
        self._pieces = pieces.reshape(3, -1)
        self._first_pieces = np.arange(len(intervals)) * (most + 1)

    def at(self, estimates: np.ndarray) -> np.ndarray:
        """(tick, sensor) -> (tick, sensor)."""
        passed = np.add.reduce(estimates[..., None] >= self._knots, axis=-1)
        start, height, slope = self._pieces.take(self._first_pieces + passed, axis=1)
        return height + slope * (estimates - start)
