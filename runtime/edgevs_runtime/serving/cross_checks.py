"""Whether inputs contradict each other, and which of them is to blame."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from edgevs_runtime.bundle.manifest import CrossCheck, Graph, Manifest, Term
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks.history import Recent

EXTENT_OF_SIDE = {-1: (-math.inf, 0.0), 0: (-math.inf, math.inf), 1: (0.0, math.inf)}
_MOST_TIME_CONSTANTS = 500  # in one block of ticks; more would overflow
_SMOOTHING, _FEWEST_SMOOTHING_TICKS = 4 * SECOND, 5.0


def smoothing_ticks(period: int) -> float:
    """The time constant of a check's level."""
    return max(_SMOOTHING / period, _FEWEST_SMOOTHING_TICKS)


def checks_of(manifest: Manifest, graph: Graph) -> list[CrossCheck]:
    """Those of its sensors that need no other inputs than its own."""
    checks = (check for output in graph.outputs for check in manifest.sensors[output.sensor].cross_checks)
    return [check for check in dict.fromkeys(checks) if set(check.inputs) <= set(graph.inputs)]


def suspects(failed: Sequence[CrossCheck]) -> Collection[str]:
    """A faulty input takes part in every check that fails, and its own is likely to be among them."""
    checked = {check.inputs[0] for check in failed}
    in_all = {name for check in failed for name in check.inputs if all(name in other.inputs for other in failed)}
    return (checked & in_all) or in_all or checked


def smoothed(sizes: np.ndarray, before: np.ndarray | float, time_constant: float) -> np.ndarray:
    """A first-order low-pass along the first axis, going on from `before`."""
    kept, parts = math.exp(-1 / time_constant), []
    if len(sizes) == 1:
        return kept * before + (1 - kept) * sizes
    at_once = int(_MOST_TIME_CONSTANTS * time_constant)
    for start in range(0, len(sizes), at_once):
        part = sizes[start : start + at_once]
        fading = kept ** np.arange(1, len(part) + 1)[:, None]
        parts.append(fading * (before + (1 - kept) * np.cumsum(part / fading, axis=0)))
        before = parts[-1][-1]
    return np.concatenate(parts)


class CrossChecker:
    """All checks at once, on the windows of these `inputs`."""

    def __init__(self, manifest: Manifest, checks: Sequence[CrossCheck], inputs: Sequence[str]) -> None:
        self.checks, features = list(checks), manifest.window.features
        self._time_constant, self._window_ticks = smoothing_ticks(manifest.period_us), manifest.window.ticks
        self.levels = np.zeros(len(checks))
        self._tolerances = np.array([check.tolerance for check in checks])
        self._offsets = np.array([check.offset for check in checks])
        self._reads = np.array([[name in check.inputs for check in checks] for name in inputs], np.float32)
        terms = [(number, check, term) for number, check in enumerate(checks) for term in check.terms]
        # Each gate is a term too, of a sum of its own after those of the checks.
        gates = [(number, check, check.unless) for number, check in enumerate(checks) if check.unless]
        terms += [(len(checks) + number, check, Term(1, (gate,))) for number, check, gate in gates]
        self._weights = np.zeros((len(terms), 2 * len(checks)))
        # For both factors of each term: its place in the flat windows, its knot, and its least and greatest value.
        # A second one that is not there is held at 1.
        self._places, self._knots = np.zeros((2, len(terms)), np.intp), np.zeros((2, len(terms)))
        self._lows, self._highs = np.ones((2, 2, len(terms)))
        for row, (number, check, term) in enumerate(terms):
            self._weights[row, number] = term.weight
            for which, factor in enumerate(term.factors):
                self._places[which, row] = inputs.index(check.inputs[factor.input]) * features + factor.feature
                self._knots[which, row] = np.float32(factor.knot)  # as the windows are, which may lie right on it
                self._lows[which, row], self._highs[which, row] = EXTENT_OF_SIDE[factor.side]

    def inherit(self, old: "CrossChecker") -> None:
        levels = dict(zip(old.checks, old.levels.tolist(), strict=True))
        self.levels = np.array([levels.get(check, 0.0) for check in self.checks])

    def forget(self) -> None:
        self.levels = np.zeros(len(self.checks))

    def failures(self, recent: Recent, starts_segment: bool) -> np.ndarray:
        """(tick, check). While one of its inputs is missing or new, a check's sum counts as 0."""
        count = len(recent.windows)
        if not self.checks:
            return np.zeros((count, 0), bool)
        if starts_segment:
            self.forget()
        factors = recent.windows.reshape(count, -1).take(self._places, axis=1) - self._knots
        factors = np.minimum(np.maximum(factors, self._lows), self._highs)
        sums = (factors[:, 0] * factors[:, 1]) @ self._weights
        sizes = np.abs(sums[:, : len(self.checks)] + self._offsets) * (sums[:, len(self.checks) :] == 0)
        if np.count_nonzero(is_new := recent.run < self._window_ticks):
            sizes[is_new @ self._reads > 0] = 0
        levels = smoothed(sizes, self.levels, self._time_constant)
        self.levels = levels[-1]
        return levels > self._tolerances
