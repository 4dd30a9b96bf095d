"""The state that a pass keeps between its steps, and when that is cold or young."""

from typing import Any, Literal

import numpy as np

from edgevs_runtime.bundle.manifest import Memory


def phase_at(tick: Any, stride: Any) -> Any:
    """The share of a stride since the last step, which is 1 at a step. For numbers or arrays."""
    return ((tick - 1) % stride + 1) / stride


class KeptState:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self.keeps = max(memory.keeps, memory.stride - 1)  # it must at least last until its next step
        self.values = np.zeros(memory.size, np.float32)  # engines hold on to this array, so it is never replaced
        self.stepped: int | None = None  # the tick of its last step
        self.young_for = memory.warm_up  # ticks with inputs that it has still to see
        self.cold: Literal["anew", "after a gap"] | None = "anew"  # until its first tick with inputs

    def start_cold(self, cause: Literal["anew", "after a gap"] = "anew") -> None:
        self.cold = cause
        self.values[:] = 0
        self.stepped = None
        self.young_for = self._memory.warm_up

    def take_up(self, values: np.ndarray, stepped: int | None, young_for: int) -> None:
        self.values[:] = values
        self.stepped = stepped
        self.cold = None
        self.young_for = min(young_for, self._memory.warm_up)

    def inherit(self, old: "KeptState") -> None:
        self.take_up(old.values, old.stepped, old.young_for)
        self.cold = old.cold

    def holds_something_at(self, tick: int) -> None:
        """A cold state that was corrected can go stale, though it has not yet stepped."""
        if self.stepped is None:
            self.stepped = (tick - 1) // self._memory.stride * self._memory.stride

    def is_good_at(self, tick: int, stepped: int | None) -> bool:
        """Whether a state that last stepped then may be read now. After the clock went back, it may not."""
        return stepped is None or 0 <= tick - stepped - 1 <= self.keeps

    def begin(self, tick: int) -> None:
        if not self.is_good_at(tick, self.stepped):
            self.start_cold("after a gap")

    def lasts_until_its_step(self, tick: int) -> bool:
        next_step = tick + -tick % self._memory.stride
        return self.is_good_at(next_step, self.stepped)

    def has_seen(self, first: int, count: int) -> None:
        """These ticks had inputs, and it stepped at those that are multiples of its stride."""
        self.cold = None
        last = first + count - 1
        last_step = last - last % self._memory.stride
        if last_step >= first:
            self.stepped = last_step
        self.young_for = max(self.young_for - count, 0)
