"""What a report's plots draw, packed for plots.js."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edgevs.reports.causes import InputTrace
from edgevs.reports.episodes import Episode
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.readings import STATUSES

_MISSING = 65_535  # of an input's 16 bits


def sensor_curves(trace: Trace, others: Mapping[str, np.ndarray], ticks: np.ndarray, origin: float) -> dict[str, Any]:
    """The origin is taken off, so that float32 keeps the detail of a large value. `others` are further estimates."""

    def packed(values: np.ndarray) -> str:
        return _packed(np.clip(values[ticks] - origin, -3e38, 3e38), "<f4")

    curves = {key: packed(getattr(trace, key)) for key in ("value", "low", "high", "truth", "linear")}
    return curves | {
        "ticks": _packed(ticks, "<u4"),
        "status": _packed(trace.status[ticks], "u1"),
        "origin": origin,
        "others": [{"name": name, "values": packed(values)} for name, values in others.items()],
    }


def input_curve(trace: InputTrace, ticks: np.ndarray) -> dict[str, Any]:
    values = trace.values[ticks] * trace.scale
    known = values[~np.isnan(values)]
    low, step = (float(known.min()), float(np.ptp(known)) / (_MISSING - 1) or 1.0) if len(known) else (0.0, 1.0)
    levels = np.nan_to_num(np.round((values - low) / step), nan=_MISSING)
    return {"name": trace.name, "unit": trace.unit, "low": low, "step": step, "levels": _packed(levels, "<u2")}


def status_marks(episodes: Sequence[Episode]) -> dict[str, Any]:
    reasons: dict[str, int] = {}
    rows = [
        (each.start, each.ticks, STATUSES.index(each.status), reasons.setdefault(each.reason, len(reasons)))
        for each in episodes
    ]
    return {"rows": _packed(np.array(rows), "<u4"), "reasons": list(reasons)}


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()
