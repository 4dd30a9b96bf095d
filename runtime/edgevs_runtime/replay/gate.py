"""Checks on replays, for users' CI: limits that must hold, and one replay against another."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.bus.signals import find_signal, matches_any
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.traces import rms

_UPPER, _LOWER = ("rmse", "mae", "width"), ("r2", "coverage", "availability")
_LIMIT = re.compile(r"(?:(?P<sensor>.+):)?\s*(?P<figure>\w+)\s*(?P<sign><=|>=|<|>|=)\s*(?P<bound>[^%]+)(?P<percent>%?)")


def parse_limit(text: str) -> tuple[str, str, float]:
    """`[SENSOR:]FIGURE=BOUND` as a sensor pattern, a figure and its bound."""
    match = _LIMIT.fullmatch(text.strip())
    try:
        bound = float(match["bound"]) / (100 if match["percent"] else 1) if match else math.nan
    except ValueError:
        bound = math.nan
    if match is None or match["figure"] not in _UPPER + _LOWER or not math.isfinite(bound):
        raise EdgevsError(
            f"--limit {text}: write [SENSOR:]FIGURE=NUMBER, as Torque:rmse=5, with one of {', '.join(_UPPER + _LOWER)}"
        )
    is_upper = match["figure"] in _UPPER
    points_the_wrong_way = match["sign"].startswith(">" if is_upper else "<")
    is_out_of_scale = bool(match["percent"]) if is_upper else bound > 1
    if points_the_wrong_way or is_out_of_scale:
        kind = "a most, in the sensor's unit" if is_upper else "a least, of up to 1 or 100%"
        raise EdgevsError(f"--limit {text}: the limit of {match['figure']} is {kind}")
    return match["sensor"] or "*", match["figure"], bound


def broken_limits(result: Replay, limits: Iterable[str]) -> list[str]:
    """A line for each limit that is broken, or that there was no truth to check."""
    broken = []
    for pattern, figure, bound in map(parse_limit, limits):
        signals = [result._bundle.manifest.sensors[name].signal for name in result.scores]
        chosen = [s.name for s in signals if matches_any(s, [pattern])]
        for name in chosen or [find_signal(pattern, signals, "this replay", "sensor").name]:
            value = getattr(result.scores[name], figure)
            if value is None or not result.scores[name].ticks:
                broken.append(f"{name}: there was no truth beside an estimate, so {figure} cannot be checked")
            elif figure in _UPPER and value > bound:
                broken.append(f"{name}: {figure} is {value:.4g}, and must be at most {bound:g}")
            elif figure in _LOWER and value < bound:
                broken.append(f"{name}: {figure} is {value:.4g}, and must be at least {bound:g}")
    return broken


@dataclass(frozen=True)
class Comparison:
    """Over the `ticks` at which both have an estimate, in the sensor's unit."""

    rmse: float | None
    other_rmse: float | None
    rms_difference: float | None
    max_difference: float | None
    ticks: int


def compare(result: Replay, other: Replay) -> dict[str, Comparison]:
    """The sensors that two replays of the same drives share."""
    times = [np.concatenate([drive.times for drive in each.drives]) for each in (result, other)]
    if not np.array_equal(times[0], times[1]):
        raise EdgevsError(
            "the two replays have different ticks. Compare bundles of the same period and lead, on the same drives"
        )
    if not (shared := [name for name in result.scores if name in other.scores]):
        raise EdgevsError("the two bundles have no sensor in common. Compare bundles of the same sensors")
    comparisons = ByName[Comparison]()
    for name in shared:
        ours, theirs = (each._trace(name) for each in (result, other))
        both = ~np.isnan(ours.value + theirs.value)
        judged, differences = both & ~np.isnan(ours.truth), (ours.value - theirs.value)[both]
        errors = [rms((trace.value - ours.truth)[judged]) if judged.any() else None for trace in (ours, theirs)]
        sizes = (rms(differences), float(np.abs(differences).max())) if both.any() else (None, None)
        comparisons[name] = Comparison(errors[0], errors[1], sizes[0], sizes[1], int(both.sum()))
    return comparisons
