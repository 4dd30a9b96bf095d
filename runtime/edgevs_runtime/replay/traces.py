"""What a replay recorded for one sensor, and its figures."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field

import numpy as np

from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE, Faults
from edgevs_runtime.ticks.history import Limits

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
    _faults: np.ndarray = field(default_factory=lambda: np.zeros(0, object))  # of `Faults`: the inputs at fault

    def __post_init__(self) -> None:
        if len(self._faults) != len(self.value):
            object.__setattr__(self, "_faults", np.fromiter([Faults()], object).repeat(len(self.value)))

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
        return Trace(*(series[ticks] for series in vars(self).values()))

    @classmethod
    def joined(cls, traces: Sequence["Trace"]) -> "Trace":
        return cls(*(np.concatenate([getattr(trace, name) for trace in traces]) for name in cls.__dataclass_fields__))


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
