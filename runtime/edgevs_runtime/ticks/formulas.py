"""What an expression is worth at each tick. This is the one definition, to which the C is held.

NaN is a missing value, and whatever is computed from one is missing. So is a result that is not a finite float32.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks.expressions import LARGEST, MEMORIES, Node

MAX_DELAY_TICKS = 20_000
LONGEST_PAUSE = 60 * SECOND  # or five periods: a memory whose argument is missing for longer starts anew
EQUAL_WITHIN = 1e-6  # of the larger number, so that 3 * 0.1 equals 0.3 in every precision

Columns = Mapping[str, np.ndarray]


def longest_pause(period: int) -> int:
    """In ticks."""
    return max(LONGEST_PAUSE // period, 5)


def delay_ticks(seconds: float, period: int) -> int:
    ticks = max(1, round(seconds * SECOND / period))
    if ticks > MAX_DELAY_TICKS:
        raise EdgevsError(
            f"a delay of {seconds:g} s is {ticks:,} ticks, over the limit of {MAX_DELAY_TICKS:,}. "
            "Shorten it, or give a longer --period"
        )
    return ticks


def lowpass_gain(seconds: float, period: int) -> float:
    """The share of the way to its argument that it goes in one tick."""
    return -math.expm1(-period / SECOND / seconds)


def _order(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """-1, 0 or 1."""
    return np.sign(x - y) * (np.abs(x - y) > EQUAL_WITHIN * np.maximum(np.abs(x), np.abs(y)))


_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
    "<": lambda x, y: _order(x, y) < 0,
    "<=": lambda x, y: _order(x, y) <= 0,
    ">": lambda x, y: _order(x, y) > 0,
    ">=": lambda x, y: _order(x, y) >= 0,
    "==": lambda x, y: _order(x, y) == 0,
    "!=": lambda x, y: _order(x, y) != 0,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}


class _Memory:
    """One call of a function with a memory. It stands still while its argument is missing."""

    def __init__(self, node: Node, period: int) -> None:
        self._function, self._seconds, self._longest_pause = node.operation, period / SECOND, longest_pause(period)
        self._gain = lowpass_gain(node.number, period) if node.operation == "lowpass" else 0.0
        self._step = getattr(self, f"_{node.operation}")
        self.seen = math.nan  # the last tick at which its argument was there
        size = delay_ticks(node.number, period) + 1 if node.operation == "delay" else 3
        self.kept = [0.0] * size

    def push(self, ticks: np.ndarray, values: np.ndarray, is_fresh: np.ndarray) -> np.ndarray:
        results = []
        for tick, value, fresh in zip(ticks.tolist(), values.tolist(), is_fresh.tolist(), strict=True):
            if math.isnan(value):
                results.append(value)
                continue
            goes_on = 0 < tick - self.seen <= self._longest_pause + 1
            results.append(self._step(tick, value, fresh) if goes_on else self._start(tick, value))
            self.seen = tick
        return np.array(results, float)

    def _start(self, tick: int, value: float) -> float:
        if self._function in ("integral", "rate"):
            self.kept = [0.0, value, tick]
        else:
            self.kept = [value] * len(self.kept)
        return self.kept[0]

    def _first(self, tick: int, value: float, is_fresh: bool) -> float:
        return self.kept[0]

    def _integral(self, tick: int, value: float, is_fresh: bool) -> float:
        if abs(self.kept[0]) <= LARGEST:  # once it has overflowed, it stays missing
            self.kept[0] += value * self._seconds
        return self.kept[0]

    def _lowpass(self, tick: int, value: float, is_fresh: bool) -> float:
        self.kept[0] += self._gain * (value - self.kept[0])
        return self.kept[0]

    def _rate(self, tick: int, value: float, is_fresh: bool) -> float:
        """Between the last two updates, since a slow signal is a staircase on fast ticks."""
        _, before, when = self.kept
        if is_fresh and tick > when:
            self.kept = [(value - before) / ((tick - when) * self._seconds), value, tick]
        return self.kept[0]

    def _delay(self, tick: int, value: float, is_fresh: bool) -> float:
        size = len(self.kept)
        for missed in range(max(int(self.seen) + 1, tick - size), tick):
            self.kept[missed % size] = math.nan
        self.kept[tick % size] = value
        return self.kept[(tick + 1) % size]


class Formula:
    """An expression and its memories. It gives the same values however the ticks are cut into blocks."""

    def __init__(self, tree: Node, period: int) -> None:
        self.names = tree.names
        self._steps = [(node, _Memory(node, period) if node.operation in MEMORIES else None) for node in tree.walk()]
        self._memories = [memory for _, memory in self._steps if memory]

    def push(self, ticks: np.ndarray, values: Columns, fresh: Columns | None = None) -> np.ndarray:
        """`ticks` are their numbers. `fresh` says at which each signal was updated; without it, at all."""
        always = np.ones(len(ticks), bool)
        stack: list[tuple[np.ndarray, np.ndarray]] = []
        with np.errstate(all="ignore"):
            for node, memory in self._steps:
                if node.operation == "number":
                    result, is_fresh = np.full(len(ticks), node.number), ~always
                elif node.operation == "signal":
                    result, is_fresh = values[node.name], always if fresh is None else fresh[node.name]
                elif memory:
                    argument, is_fresh = stack.pop()
                    result = memory.push(ticks, argument, is_fresh)
                    is_fresh = {"first": ~always, "rate": is_fresh}.get(node.operation, always)
                else:
                    result, is_fresh = _apply(node, stack)
                stack.append((np.where(np.abs(result) <= LARGEST, result, np.nan), is_fresh))
        return stack[0][0]

    @property
    def state(self) -> np.ndarray:
        """All that it remembers. Setting it needs an array of the same size."""
        return np.array([number for memory in self._memories for number in (memory.seen, *memory.kept)], float)

    @state.setter
    def state(self, numbers: np.ndarray) -> None:
        start = 0
        for memory in self._memories:
            stop = start + 1 + len(memory.kept)
            memory.seen, *memory.kept = numbers[start:stop].tolist()
            start = stop


def _apply(node: Node, stack: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Takes the node's arguments off the stack."""
    taken = [stack.pop() for _ in node.arguments][::-1]
    (left, left_is_fresh), (right, right_is_fresh) = taken[0], taken[-1]
    result = _OPERATIONS[node.operation](*(argument for argument, _ in taken))
    return np.where(np.isnan(left + right), np.nan, result), left_is_fresh | right_is_fresh


def holds(condition: Node, ticks: np.ndarray, values: Columns, period: int) -> np.ndarray:
    """At which ticks of one drive a `when` holds. It does not where a signal of it is missing."""
    return np.abs(Formula(condition, period).push(ticks, values)) > 0
