"""What a replay recorded for one sensor, and its figures."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from edgevs_runtime.replay.spill import page_out
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Faults
from edgevs_runtime.ticks.history import Limits

_SERIES = ("value", "low", "high", "status", "truth", "linear", "_fault_numbers")
_SPIKE_TICKS = 5
_SPIKE_RANGES = 1.25  # of the limits' width, which is twice the range that training saw


@dataclass(frozen=True)
class Trace:
    """One value a tick; NaN where there is none."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    status: np.ndarray  # indices into STATUSES
    truth: np.ndarray
    linear: np.ndarray
    _fault_numbers: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))  # indices into the next
    _fault_table: tuple[Faults, ...] = (Faults(),)

    def __post_init__(self) -> None:
        if len(self._fault_numbers) != len(self.value):
            object.__setattr__(self, "_fault_numbers", np.zeros(len(self.value), np.int32))

    @property
    def _faults(self) -> np.ndarray:
        """Of `Faults`: the inputs at fault."""
        return np.fromiter(self._fault_table, object)[self._fault_numbers]

    @property
    def error(self) -> np.ndarray:
        """The estimate less the truth."""
        return self.value - self.truth

    @property
    def is_ok(self) -> np.ndarray:
        return self.status == STATUSES.index("ok")

    @property
    def misleads(self) -> np.ndarray:
        """Where it is `ok`, and the truth is outside its interval."""
        return self.is_ok & ((self.truth < self.low) | (self.truth > self.high))

    def at(self, ticks: np.ndarray) -> "Trace":
        return replace(self, **{name: getattr(self, name)[ticks] for name in _SERIES})

    def _page_out(self) -> None:
        page_out(*(getattr(self, name) for name in _SERIES))

    @classmethod
    def joined(cls, traces: Sequence["Trace"]) -> "Trace":
        """A copy, in memory."""
        length = sum(len(trace.value) for trace in traces)
        series = {name: np.empty(length, getattr(traces[0], name).dtype) for name in _SERIES}
        start, table = 0, list[Faults]()
        for trace in traces:
            ticks = slice(start, start + len(trace.value))
            for name, whole in series.items():
                whole[ticks] = getattr(trace, name)
                page_out(getattr(trace, name))
            series["_fault_numbers"][ticks] += len(table)
            table += trace._fault_table
            start = ticks.stop
        return cls(**series, _fault_table=tuple(table))


@dataclass(frozen=True)
class Score:
    """Errors are in the sensor's unit, over the `ticks` with both a truth and an estimate; None if there are none."""

    rmse: float | None
    mae: float | None
    r2: float | None
    coverage: float | None  # share of the truth that lies inside the interval
    width: float | None  # of the interval, on average
    mean_rmse: float | None  # of always giving the training mean
    linear_rmse: float | None
    availability: float  # share of ticks with an estimate: of those with a truth, if there are any
    ticks: int
    statuses: dict[str, int]
    unit: str
    ok: float = 0.0  # share of all ticks
    misleading: float | None = None  # share of the ticks with a truth that are `ok`, and yet outside their interval

    def as_dict(self) -> dict[str, object]:
        return asdict(self)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors, dtype=float))))


def score(trace: Trace, mean: float, unit: str) -> Score:
    has_truth, has_value = ~np.isnan(trace.truth), trace.status != UNAVAILABLE
    statuses = dict(zip(STATUSES, np.bincount(trace.status, minlength=len(STATUSES)).tolist(), strict=True))
    counted = has_value[has_truth] if has_truth.any() else has_value
    availability = float(counted.mean()) if len(counted) else 0.0
    ok = statuses["ok"] / max(len(trace.status), 1)
    both = has_truth & has_value
    if not both.any():
        return Score(None, None, None, None, None, None, None, availability, 0, statuses, unit, ok)
    truth, low, high = trace.truth[both], trace.low[both], trace.high[both]
    errors, spread = trace.value[both] - truth, float(truth.std())
    return Score(
        rmse=rms(errors),
        mae=float(np.abs(errors).mean()),
        r2=1 - (rms(errors) / spread) ** 2 if np.ptp(truth) else None,
        coverage=float(np.mean((low <= truth) & (truth <= high))),
        width=float(np.mean(high - low)),
        mean_rmse=rms(truth - mean),
        linear_rmse=rms(trace.linear[both] - truth),
        availability=availability,
        ticks=int(both.sum()),
        statuses=statuses,
        unit=unit,
        ok=ok,
        misleading=float(trace.misleads[has_truth].mean()),
    )


def corrupt_spikes(truth: np.ndarray, limits: Limits) -> np.ndarray:
    """Brief values absurdly far from all that training saw. A lasting one may be real, and is not marked."""
    margin = _SPIKE_RANGES * (limits.high - limits.low)
    wild = (truth < limits.low - margin) | (truth > limits.high + margin)
    edges = np.flatnonzero(np.diff(wild, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    for start, stop in zip(starts, stops, strict=True):
        if stop - start > _SPIKE_TICKS:
            wild[start:stop] = False
    return wild
