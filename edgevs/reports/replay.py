"""The report of `replay`: the evidence for a design review."""

import base64
import heapq
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from edgevs.reports.episodes import Episode, culprits, find_episodes, telling_episodes
from edgevs.reports.figures import percent
from edgevs.reports.pages import write_page
from edgevs.reports.thinning import telling_ticks
from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.rejections import remarks
from edgevs_runtime.replay.faults import KINDS
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.stress import summary
from edgevs_runtime.replay.traces import Score, Trace, score
from edgevs_runtime.serving.readings import STATUSES

_POINTS, _POINTS_PER_SENSOR = 120_000, 24_000  # with the plotting library, a file stays under 10 MB
_DETAILED, _DRIVES, _EVENTS = 64, 40, 200
_RANGES, _MOMENTS, _MOMENT_TICKS = 6, 5, 50
_EPISODES, _CULPRITS = 5, 5
_FAULTS = 12
_POINTS_PER_MARK = 8
_GRADES = ("bad", "caution", "good", "unknown")


@dataclass(frozen=True)
class Verdict:
    grade: str  # good, caution, bad or unknown
    text: str


def verdict(sensor: Sensor, found: Score, coverage: float, was_trained_on: bool) -> Verdict:
    """It never says that a sensor is good enough: only its user knows what error the job allows."""
    if not sensor.validation.beats_mean:
        return Verdict("bad", "No better than its mean on validation")
    if found.rmse is None or found.mean_rmse is None or found.coverage is None or found.linear_rmse is None:
        return Verdict("unknown", "No truth to check against")
    if found.rmse >= 0.95 * found.mean_rmse:
        return Verdict("bad", "No better than its mean here")
    doubts = [
        (was_trained_on, "Checked on its own training data"),
        (found.coverage < coverage - 0.1, f"Its interval holds only {percent(found.coverage)} of the truth"),
        (found.availability < 0.95, f"Unavailable for {percent(1 - found.availability)} of the time"),
        (found.rmse > 2 * sensor.validation.rmse, "More than twice its validation error"),
        (found.rmse > 1.1 * found.linear_rmse, "A linear model does better"),
    ]
    if doubt := next((text for holds, text in doubts if holds), None):
        return Verdict("caution", doubt)
    return Verdict("good", "In line with validation")


def write_report(result: Replay, path: str | Path) -> None:
    """One HTML file about a replay."""
    manifest = result._bundle.manifest
    period = manifest.period_us / SECOND
    trained_on = [drive.name for drive in result.drives if drive.was_trained_on]
    verdicts = {
        name: verdict(manifest.sensors[name], found, manifest.coverage, bool(trained_on))
        for name, found in result.scores.items()
    }
    worst_first = sorted(verdicts, key=lambda name: _GRADES.index(verdicts[name].grade))
    detailed = [name for name in verdicts if name in worst_first[:_DETAILED]]
    edges = np.cumsum([0, *(len(drive.times) for drive in result.drives)]).tolist()
    points = min(_POINTS_PER_SENSOR, _POINTS // len(detailed))
    sections = {name: _section(result, name, edges[:-1], points) for name in detailed}
    plots = {
        "period": period,
        "starts": edges[1:-1][:200],
        "statuses": STATUSES,
        "series": [section.pop("series") for section in sections.values()],
    }
    write_page(
        "replay.html",
        Path(path),
        result=result,
        bundle=result._bundle.path,
        manifest=manifest,
        period=period,
        seconds=edges[-1] * period,
        trained_on=trained_on,
        dropped=_dropped(result),
        verdicts=verdicts,
        sections=sections,
        stress_summary=summary(result.stress),
        worst_faults_shown=_FAULTS,
        fault_kinds=KINDS,
        plots=plots,
        plotly=get_plotlyjs(),
    )


def _dropped(result: Replay) -> list[str]:
    """A line for each kind of frame that failed its checks."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for drive in result.drives:
        for message, reasons in drive.rejected.items():
            counts[message].update(reasons)
    return remarks({message: dict(reasons) for message, reasons in counts.items()})


def _section(result: Replay, name: str, starts: list[int], points: int) -> dict[str, Any]:
    sensor = result._bundle.manifest.sensors[name]
    trace = Trace.joined([drive.traces[name] for drive in result.drives])

    def figures(part: Trace) -> Score:
        return score(part, sensor.mean, sensor.signal.unit)

    def place(tick: int) -> dict[str, Any]:
        number = bisect(starts, tick) - 1
        drive = result.drives[number]
        return {"tick": tick, "drive": Path(drive.name).name, "time": float(drive.times[tick - starts[number]])}

    def moment(tick: int) -> dict[str, Any]:
        truth, value = float(trace.truth[tick]), float(trace.value[tick])
        return place(tick) | {"truth": truth, "value": value, "status": STATUSES[trace.status[tick]]}

    by_drive = [(Path(drive.name).name, figures(drive.traces[name])) for drive in result.drives]
    if len(by_drive) > _DRIVES:
        by_drive = sorted(by_drive, key=lambda pair: -(pair[1].rmse or 0))[:_DRIVES]
    events = [(Path(d.name).name, event) for d in result.drives for event in d.events if event.sensor == name]
    episodes = find_episodes(trace, starts)
    faulty = [episode for episode in episodes if episode.status != "warming_up"]
    longest = heapq.nlargest(_EPISODES, faulty, key=lambda episode: episode.ticks)
    ticks = telling_ticks(trace, points)
    marked = telling_episodes(episodes, len(trace.value), points // _POINTS_PER_MARK)
    return {
        "by_range": [(low, high, figures(trace.at(rows))) for low, high, rows in _ranges(trace)],
        "by_drive": by_drive,
        "moments": [moment(tick) for tick in _worst_moments(trace)],
        "events": events[:_EVENTS],
        "episodes": [(place(episode.start), episode) for episode in longest],
        "culprits": culprits(episodes)[:_CULPRITS],
        "faults": [effect for effect in result.stress if effect.sensor == name],
        "is_thinned": len(ticks) < len(trace.value),
        "series": _series(trace, ticks, sensor.mean) | {"marks": _marks(marked)},
    }


def _series(trace: Trace, ticks: np.ndarray, origin: float) -> dict[str, Any]:
    """The origin is taken off, so that float32 keeps the detail of a large value."""
    series = {"ticks": _packed(ticks, "<u4"), "status": _packed(trace.status[ticks], "u1"), "origin": origin}
    for key in ("value", "low", "high", "truth", "linear"):
        series[key] = _packed(np.clip(getattr(trace, key)[ticks] - origin, -3e38, 3e38), "<f4")
    return series


def _marks(episodes: Sequence[Episode]) -> dict[str, Any]:
    reasons: dict[str, int] = {}
    rows = [
        (each.start, each.ticks, STATUSES.index(each.status), reasons.setdefault(each.reason, len(reasons)))
        for each in episodes
    ]
    return {"rows": _packed(np.array(rows), "<u4"), "reasons": list(reasons)}


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def _ranges(trace: Trace) -> list[tuple[float, float, np.ndarray]]:
    """Equal steps of the truth, so that rare extremes get a row of their own."""
    known = np.flatnonzero(~np.isnan(trace.truth + trace.value))
    if not len(known):
        return []
    edges = np.linspace(trace.truth[known].min(), trace.truth[known].max(), _RANGES + 1)
    places = np.searchsorted(edges[1:-1], trace.truth[known], "right")
    return [
        (low, high, known[places == n]) for n, (low, high) in enumerate(pairwise(edges.tolist())) if (places == n).any()
    ]


def _worst_moments(trace: Trace) -> list[int]:
    errors, ticks = np.nan_to_num(np.abs(trace.value - trace.truth), nan=-1.0), list[int]()
    while len(ticks) < _MOMENTS and errors.max() >= 0:
        ticks.append(tick := int(errors.argmax()))
        errors[max(0, tick - _MOMENT_TICKS) : tick + _MOMENT_TICKS] = -1
    return ticks
