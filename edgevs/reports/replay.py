"""The report of `replay`: the evidence for a design review."""

import heapq
from bisect import bisect
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from plotly.offline import get_plotlyjs

from edgevs.reports.causes import error_map, input_traces, profiles_of
from edgevs.reports.confusion import matrix_of
from edgevs.reports.curves import input_curve, sensor_curves, status_marks
from edgevs.reports.episodes import culprits, find_episodes, telling_episodes
from edgevs.reports.pages import write_page
from edgevs.reports.thinning import telling_ticks
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.rejections import remarks
from edgevs_runtime.replay.class_scales import as_codes
from edgevs_runtime.replay.faults import KINDS
from edgevs_runtime.replay.recorder import judged_trace
from edgevs_runtime.replay.requirements import Moment, RequirementResult
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.stress import summary
from edgevs_runtime.replay.traces import Trace, score
from edgevs_runtime.replay.verdicts import GRADES
from edgevs_runtime.serving.readings import STATUSES

_POINTS, _POINTS_PER_SENSOR = 64_000, 16_000  # with the plotting library, a file stays under 10 MB
_DETAILED, _DRIVES, _EVENTS = 64, 40, 200
_RANGES, _MOMENTS, _MOMENT_TICKS = 6, 5, 50
_EPISODES, _CULPRITS, _FAULTS = 5, 5, 12
_POINTS_PER_MARK = 8


def write_report(result: Replay, path: str | Path) -> None:
    """One HTML file about a replay."""
    manifest, verdicts = result._bundle.manifest, result.verdicts
    period = manifest.period_us / SECOND
    worst_first = sorted(verdicts, key=lambda name: GRADES.index(verdicts[name].grade))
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
    complaints = {requirement.complaint for requirement in result.requirements if requirement.outcome != "met"}
    write_page(
        "replay.html",
        Path(path),
        result=result,
        bundle=result._bundle.path,
        manifest=manifest,
        period=period,
        seconds=edges[-1] * period,
        trained_on=[drive.name for drive in result.drives if drive.was_trained_on],
        dropped=_dropped(result),
        broken_limits=[line for line in result.broken if line not in complaints],
        checked=[(each, _placed_moments(result, each, edges)) for each in result.requirements],
        sections=sections,
        stress_summary=summary(result.stress),
        faults_shown=_FAULTS,
        moments_shown=_MOMENTS,
        fault_kinds=KINDS,
        plots=plots,
        plotly=get_plotlyjs(),
    )


def _placed_moments(result: Replay, requirement: RequirementResult, starts: list[int]) -> list[tuple[Moment, int, int]]:
    """Each with its first tick among those of all drives, and its length."""
    drives = {drive.name: (start, drive._read.seconds) for start, drive in zip(starts, result.drives, strict=False)}
    placed = []
    for moment in requirement.moments:
        start, seconds = drives[moment.drive]
        first, last = seconds.searchsorted([moment.start, moment.stop]).tolist()
        placed.append((moment, start + first, last - first + 1))
    return placed


def _dropped(result: Replay) -> list[str]:
    """A line for each kind of frame that failed its checks."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for drive in result.drives:
        for message, reasons in drive.rejected.items():
            counts[message].update(reasons)
    return remarks({message: dict(reasons) for message, reasons in counts.items()})


def _section(result: Replay, name: str, starts: list[int], points: int) -> dict[str, Any]:
    manifest = result._bundle.manifest
    sensor, trace = manifest.sensors[name], judged_trace(result.drives, name)

    def place(tick: int) -> dict[str, Any]:
        number = bisect(starts, tick) - 1
        drive, row = result.drives[number], tick - starts[number]
        times = {"time": float(drive.times[row]), "seconds": float(drive._read.seconds[row])}
        return {"tick": tick, "drive": Path(drive.name).name} | times

    def moment(tick: int) -> dict[str, Any]:
        truth, value = float(trace.truth[tick]), float(trace.value[tick])
        return place(tick) | {"truth": truth, "value": value, "status": STATUSES[trace.status[tick]]}

    by_drive = [(Path(drive.name).name, drive.scores[name]) for drive in result.drives]
    if len(by_drive) > _DRIVES:
        by_drive = sorted(by_drive, key=lambda pair: -(pair[1].rmse or 0))[:_DRIVES]
    events = [(Path(d.name).name, event) for d in result.drives for event in d.events if event.sensor == name]
    episodes = find_episodes(trace, starts)
    faulty = [episode for episode in episodes if episode.status != "warming_up"]
    longest = heapq.nlargest(_EPISODES, faulty, key=lambda episode: episode.ticks)
    ticks, inputs = telling_ticks(trace, points), input_traces(manifest, name, result.drives)
    mean = float(as_codes(sensor.mean, sensor.classes))
    series = sensor_curves(trace, _other_estimates(result, name), ticks, mean) | {
        "marks": status_marks(telling_episodes(episodes, len(trace.value), points // _POINTS_PER_MARK)),
        "inputs": [input_curve(each, ticks) for each in inputs],
        "limits": _error_limits(result, name),
        "unit": sensor.signal.unit,
        "classes": [(value, sensor.classes.name_of(value)) for value in sensor.classes.values]
        if sensor.classes
        else [],
    }
    ranges = [] if sensor.classes else _ranges(trace)
    return {
        "by_range": [(low, high, score(trace.at(rows), sensor.mean, sensor.signal.unit)) for low, high, rows in ranges],
        "by_drive": by_drive,
        "matrix": matrix_of(result.confusion[name]) if name in result.confusion else None,
        "moments": [moment(tick) for tick in _worst_moments(trace)],
        "events": events[:_EVENTS],
        "episodes": [(place(episode.start), episode) for episode in longest],
        "culprits": culprits(episodes)[:_CULPRITS],
        "profiles": profiles_of(inputs, trace.error),
        "map": error_map(inputs, trace.error, sensor.visited),
        "faults": [effect for effect in result.stress if effect.sensor == name],
        "is_thinned": len(ticks) < len(trace.value),
        "plotted_inputs": len(inputs),
        "series": series,
    }


def _other_estimates(result: Replay, name: str) -> dict[str, np.ndarray]:
    runs = {"cold": result._cold, "the other": result._other if name in result.comparison else []}
    return {label: judged_trace(drives, name).value for label, drives in runs.items() if drives}


def _error_limits(result: Replay, name: str) -> list[float]:
    """Those that hold at every tick."""
    own = [each for each in result.requirements if each.sensor == name and each.measure != "ok" and not each.when]
    return [each.limit for each in own] + [-each.limit for each in own if each.measure == "within"]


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
