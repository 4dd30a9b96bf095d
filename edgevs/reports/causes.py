"""Where a sensor errs: its error against each input, and a map over the two that tell most of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from edgevs_runtime.bundle.manifest import Input, Manifest
from edgevs_runtime.bundle.visited import STEPS, Visited, steps_of
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.replay.recorder import DriveReplay
from edgevs_runtime.ticks.history import Rates

MOST_INPUTS = 8
_BINS, _FEWEST_TICKS, _SAMPLE_TICKS = 14, 5, 50_000
_SIDE = STEPS + 2  # of the map, with a step beyond each end of the training range


@dataclass(frozen=True)
class InputTrace:
    """An input through all drives, as the model reads it."""

    name: str
    unit: str
    values: np.ndarray  # NaN where it is missing
    low: float  # of training
    high: float
    scale: float  # from those to `unit`: a rate is read per tick, and shown per second


class Bin(NamedTuple):
    start: float  # as shares of the axis
    stop: float
    low: float  # the error's 5th, 50th and 95th percentile
    median: float
    high: float


class Profile(NamedTuple):
    trace: InputTrace
    low: float  # the axis
    high: float
    trained: tuple[float, float]  # as shares of the axis
    bins: list[Bin]


class Cell(NamedTuple):
    rmse: float | None
    ticks: int
    is_trained: bool


class ErrorMap(NamedTuple):
    across: InputTrace
    down: InputTrace
    columns: list[str | float]  # the middle of each step, or "below" or "above"
    rows: list[tuple[str | float, list[Cell]]]  # from the top
    worst: float
    untrained_share: float  # of the ticks
    knows_training: bool  # False where the bundle has only the range of each


def input_traces(manifest: Manifest, sensor: str, drives: Sequence[DriveReplay]) -> list[InputTrace]:
    visited, traces = manifest.sensors[sensor].visited, []
    for name in manifest.sensors[sensor].inputs[:MOST_INPUTS]:
        if name not in drives[0]._read.recorded.names:
            continue
        entry = manifest.inputs[name]
        margin = (entry.limits.high - entry.limits.low) / 4
        low, high = (visited and visited.ranges.get(name)) or (entry.limits.low + margin, entry.limits.high - margin)
        values = np.concatenate([_as_read(entry, drive) for drive in drives])
        unit, scale = entry.signal.unit, 1.0
        if entry.limits.as_rate:
            unit, scale = f"{unit}/s", SECOND / manifest.period_us
        traces.append(InputTrace(name, unit, values, low, high, scale))
    return traces


def _as_read(entry: Input, drive: DriveReplay) -> np.ndarray:
    limits, rates = entry.limits, Rates([entry.limits])
    blocks = map(rates.push, drive._read.recorded.blocks([entry.signal.name]))
    values = np.concatenate([np.where(ticks.ages <= limits.max_age, ticks.values, np.nan)[:, 0] for ticks in blocks])
    return np.clip(values, limits.low, limits.high)


def _sample(errors: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(errors))
    return rows[:: len(rows) // _SAMPLE_TICKS + 1]


def profiles_of(traces: Sequence[InputTrace], errors: np.ndarray) -> list[Profile]:
    profiles, sample = [], _sample(errors)
    for trace in traces:
        rows = sample[~np.isnan(trace.values[sample])]
        values = trace.values[rows]
        low, high = float(values.min(initial=trace.low)), float(values.max(initial=trace.high))
        places = np.minimum(((values - low) / (high - low) * _BINS).astype(int), _BINS - 1)
        bins = [
            Bin(place / _BINS, (place + 1) / _BINS, *np.percentile(errors[rows[places == place]], [5, 50, 95]).tolist())
            for place in np.flatnonzero(np.bincount(places) >= _FEWEST_TICKS).tolist()
        ]
        if bins:
            trained = (trace.low - low) / (high - low), (trace.high - low) / (high - low)
            ends = [trace.scale * end if abs(end) > 1e-4 * (high - low) else 0.0 for end in (low, high)]
            profiles.append(Profile(trace, ends[0], ends[1], trained, bins))
    return profiles


def error_map(traces: Sequence[InputTrace], errors: np.ndarray, visited: Visited | None) -> ErrorMap | None:
    steps = {trace.name: steps_of(trace.values, trace.low, trace.high) + 1 for trace in traces}
    sample = _sample(errors)
    sampled = [(first, second, *_cells(steps, first, second, sample)) for first, second in combinations(traces, 2)]
    pairs = [(_explained(cells, errors[rows]), first, second) for first, second, cells, rows in sampled if len(rows)]
    if not pairs:
        return None
    _, across, down = max(pairs, key=lambda pair: pair[0])
    cells, rows = _cells(steps, across, down, np.flatnonzero(~np.isnan(errors)))
    ticks = np.bincount(cells, minlength=_SIDE**2).reshape(_SIDE, _SIDE)
    squares = np.bincount(cells, errors[rows] ** 2, _SIDE**2).reshape(_SIDE, _SIDE)
    rmses = np.sqrt(squares / np.maximum(ticks, 1))
    knows_training = visited is not None and {across.name, down.name} <= visited.ranges.keys()
    trained = np.pad(
        visited.grid(across.name, down.name) if visited and knows_training else np.ones((STEPS, STEPS), bool), 1
    )

    def cell(x: int, y: int) -> Cell:
        return Cell(float(rmses[x, y]) if ticks[x, y] else None, int(ticks[x, y]), bool(trained[x, y]))

    xs, ys = _shown_steps(ticks.sum(axis=1)), _shown_steps(ticks.sum(axis=0))
    return ErrorMap(
        across,
        down,
        columns=[_middle(across, x) for x in xs],
        rows=[(_middle(down, y), [cell(x, y) for x in xs]) for y in reversed(ys)],
        worst=float(rmses.max()),
        untrained_share=float(ticks[~trained].sum() / ticks.sum()),
        knows_training=knows_training,
    )


def _cells(
    steps: Mapping[str, np.ndarray], across: InputTrace, down: InputTrace, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each of these rows at which both inputs are there, and those rows."""
    cells = steps[across.name][rows] * _SIDE + steps[down.name][rows]
    return cells[~np.isnan(cells)].astype(int), rows[~np.isnan(cells)]


def _explained(cells: np.ndarray, errors: np.ndarray) -> float:
    """How much of the error's sign and of its size the cells tell, as a sum of squares."""
    counts, total = np.maximum(np.bincount(cells), 1), 0.0
    for values in (errors, np.abs(errors)):
        total += float(np.sum(np.bincount(cells, values - values.mean()) ** 2 / counts))
    return total


def _shown_steps(ticks: np.ndarray) -> list[int]:
    return [step for step in range(_SIDE) if ticks[step] or 0 < step <= STEPS]


def _middle(trace: InputTrace, step: int) -> str | float:
    middle = trace.low + (step - 0.5) * (trace.high - trace.low) / STEPS
    return {0: "below", STEPS + 1: "above"}.get(step, middle * trace.scale)
