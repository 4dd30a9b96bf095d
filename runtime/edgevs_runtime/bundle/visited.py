"""Where training had data, as a coarse grid for each pair of a sensor's leading inputs. Only reports read it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated

import numpy as np
from msgspec import Meta

from edgevs_runtime.ticks.history import PRESENT, Window

STEPS = 8  # along each input
_MOST_INPUTS = 8


@dataclass(frozen=True)
class Visited:
    ranges: dict[str, tuple[float, float]]  # by input
    grids: list[Annotated[str, Meta(pattern="^[0-9a-f]{16}$")]]  # a bit for each cell, for each pair in turn

    def __post_init__(self) -> None:
        count = len(self.ranges)
        if len(self.grids) != count * (count - 1) // 2 or not all(low < high for low, high in self.ranges.values()):
            raise ValueError("a sensor's visited ranges and grids do not fit")

    def grid(self, first: str, second: str) -> np.ndarray:
        """(step of the first, step of the second): whether training was there."""
        pairs = list(combinations(self.ranges, 2))
        if (second, first) in pairs:
            return self.grid(second, first).T
        packed = bytes.fromhex(self.grids[pairs.index((first, second))])
        return np.unpackbits(np.frombuffer(packed, np.uint8)).reshape(STEPS, STEPS).astype(bool)


def steps_of(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Each value's step: -1 below the range, STEPS above it, and NaN for NaN."""
    shares = (values.astype(np.float32) - low) / (high - low)
    return np.where(np.abs(shares - 1) < 1e-6, STEPS - 1, np.clip(np.floor(shares * STEPS), -1, STEPS))


def measure_visited(inputs: Sequence[str], windows: np.ndarray, window: Window) -> Visited:
    """`windows` are (example, input, feature), with the most relevant input first."""
    newest = np.where(windows[..., PRESENT] > 0, windows[..., window.ticks - 1], np.nan)
    ranges, steps = {}, []
    for name, values in zip(inputs[:_MOST_INPUTS], newest.T, strict=False):
        known = values[~np.isnan(values)]
        if len(known) and np.ptp(known):
            ranges[name] = float(known.min()), float(known.max())
            steps.append(steps_of(values, *ranges[name]))
    grids = []
    for first, second in combinations(steps, 2):
        cells = first * STEPS + second
        grids.append(np.packbits(np.isin(np.arange(STEPS**2), cells)).tobytes().hex())
    return Visited(ranges, grids)
