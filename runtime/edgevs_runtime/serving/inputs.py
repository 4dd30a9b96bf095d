"""What is remembered of the inputs that are served, and what each tick shows of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgevs_runtime.bundle.manifest import CrossCheck, Manifest
from edgevs_runtime.serving import snapshots
from edgevs_runtime.serving.cross_checks import CrossChecker
from edgevs_runtime.serving.snapshots import Snapshot
from edgevs_runtime.serving.status import Examiner
from edgevs_runtime.ticks.history import History
from edgevs_runtime.ticks.ticker import Ticks

_CELLS_AT_ONCE = 4096  # ticks times inputs; their windows stay in the processor's cache
_TICKS_AT_ONCE = 256


class Inputs:
    """`names` are the first columns of the ticks."""

    def __init__(self, manifest: Manifest, names: list[str], checks: Sequence[CrossCheck]) -> None:
        self._manifest, self.names = manifest, names
        self._limits = [manifest.inputs[name].limits for name in names]
        self.ticks_at_once = min(max(1, _CELLS_AT_ONCE // max(1, len(names))), _TICKS_AT_ONCE)
        self.checker = CrossChecker(manifest, checks, names)
        self.forget()

    def forget(self) -> None:
        self.history = History(self._manifest.window, self._limits)
        self.examiner = Examiner(self._manifest.window, self._limits)
        self.checker.forget()
        self._deriver = self._manifest.deriver(self.names)
        self._latest: Ticks | None = None
        self._before_restart: snapshots.LastValues | None = None

    def inherit(self, old: "Inputs", previous: np.ndarray) -> None:
        """`previous` has each input's index in `old`, or -1."""
        self.history.inherit(old.history, previous)
        self.examiner.inherit(old.examiner, previous)
        self._deriver.inherit(old._deriver, previous)
        self.checker.inherit(old.checker)

    def complete(self, ticks: Ticks) -> Ticks:
        """With the values from before a restart, and the derived signals. Each tick must come here once."""
        if self._before_restart and ticks.first <= self._before_restart.last_tick:
            ticks = self._before_restart.fill(self._only_inputs(ticks))
        self._latest = ticks = self._deriver.push(ticks)
        return ticks

    def examine(self, ticks: Ticks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take complete ticks with no other columns. Gives their windows, their symptoms and the checks that fail."""
        recent = self.history.push(ticks)
        symptoms = self.examiner.symptoms(ticks, recent)
        return recent.windows, symptoms, self.checker.failures(recent, ticks.starts_segment)

    def snapshot(self, keys: list[str]) -> dict[str, np.ndarray] | None:
        """None before the first tick."""
        if self._latest is None:
            return None
        latest = self._only_inputs(self._latest)
        time = (latest.first + len(latest) - 1) * self._manifest.period_us
        return snapshots.pack_inputs(time, latest, keys, self.history) | self._deriver.snapshot()

    def restore(self, snapshot: Snapshot, previous: np.ndarray) -> None:
        """`previous` has each input's index in the snapshot, or -1. If that is damaged, nothing changes."""
        history = snapshots.history_in(snapshot, self._manifest.window)
        last_values = snapshots.LastValues(snapshot, previous, self._limits, self._manifest.period_us)
        self._deriver.restore(snapshot, previous)
        self._before_restart = last_values
        self.history.restore(history, previous)

    def _only_inputs(self, ticks: Ticks) -> Ticks:
        count = len(self.names)
        return replace(ticks, values=ticks.values[:, :count], ages=ticks.ages[:, :count])
