"""Checks on replays, for users' CI: the spec's requirements, and limits that must hold."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast, get_args

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.names import as_names
from edgevs_runtime.bundle.spec import Measure, Requirement
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.bus.signals import Signal, find_signal, matches_any
from edgevs_runtime.replay.class_scales import as_validated
from edgevs_runtime.replay.comparison import Comparison, compare_drives
from edgevs_runtime.replay.recorder import judged_trace
from edgevs_runtime.replay.requirements import check_requirement
from edgevs_runtime.replay.results import Replay
from edgevs_runtime.replay.traces import score
from edgevs_runtime.replay.verdicts import verdict_of

OF_A_COMPARISON = ("rmse_ratio", "max_difference")
_MEASURES = get_args(Measure)
_UPPER = ("rmse", "mae", "width", "within", "error_at_most", *OF_A_COMPARISON)
_SHARES = ("r2", "coverage", "availability", "ok")
_FIGURES = (*_UPPER, "error_at_least", *_SHARES)
_LIMIT = re.compile(
    r"(?:(?P<sensor>.+):)?\s*(?P<figure>\w+)\s*(?P<sign><=|>=|<|>|=)\s*(?P<bound>[^@]+?)(?:\s*@(?P<share>.+))?"
)


class Limit(NamedTuple):
    pattern: str  # of sensors
    figure: str
    bound: float
    share: float  # of the ticks, for a measure of the error at each

    def sensors_among(self, signals: Sequence[Signal]) -> list[str]:
        chosen = [signal.name for signal in signals if matches_any(signal, [self.pattern])]
        return chosen or [find_signal(self.pattern, signals, "this replay", "sensor").name]

    @property
    def requirement(self) -> Requirement:
        if self.figure == "ok":
            return Requirement("ok", share=self.bound)
        return Requirement(cast(Measure, self.figure), self.bound, self.share)


def _number(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        return math.nan


def parse_limit(text: str) -> Limit:
    """`[SENSOR:]FIGURE=BOUND[@SHARE]`."""
    match = _LIMIT.fullmatch(text.strip())
    if match is None or match["figure"] not in _FIGURES or not math.isfinite(bound := _number(match["bound"])):
        raise EdgevsError(
            f"--limit {text}: write [SENSOR:]FIGURE=NUMBER, as Torque:rmse=5, with one of {', '.join(_FIGURES)}"
        )
    figure, share = match["figure"], _number(match["share"] or "1")
    points_the_wrong_way = match["sign"].startswith(">" if figure in _UPPER else "<")
    is_out_of_scale = bound > 1 if figure in _SHARES else match["bound"].endswith("%") and figure != "rmse_ratio"
    if points_the_wrong_way or is_out_of_scale or (figure == "ok" and bound <= 0):
        scale = (
            "of up to 1 or 100%" if figure in _SHARES else "as 1.05" if "ratio" in figure else "in the sensor's unit"
        )
        raise EdgevsError(
            f"--limit {text}: the limit of {figure} is a {'most' if figure in _UPPER else 'least'}, {scale}"
        )
    if not 0 < share <= 1 or (match["share"] and (figure not in _MEASURES or figure == "ok")):
        raise EdgevsError(
            f"--limit {text}: only within, error_at_least and error_at_most take a share, as within=2@99% or @0.99"
        )
    return Limit(match["sensor"] or "*", figure, bound, share)


def judged(result: Replay, limits: Iterable[Limit]) -> Replay:
    """With these limits checked beside the requirements that it has, and with the verdicts that follow."""
    manifest = result._bundle.manifest
    signals = [manifest.sensors[name].signal for name in result.scores]
    requirements, complaints = list(result.requirements), []
    for limit in limits:
        for name in limit.sensors_among(signals):
            if limit.figure in _MEASURES:
                requirements.append(check_requirement(name, limit.requirement, result.drives))
            else:
                complaints.append((name, _complaint(result, name, limit)))
    complaints += [(each.sensor, "" if each.outcome == "met" else each.complaint) for each in requirements]
    was_trained_on = any(drive.was_trained_on for drive in result.drives)
    verdicts = {}
    for name, found in result.scores.items():
        checks = [not complaint for about, complaint in complaints if about == name]
        sensor = manifest.sensors[name]
        if sensor.classes:
            found = score(as_validated(judged_trace(result.drives, name), sensor.classes), sensor.mean, found.unit)
        verdicts[name] = verdict_of(
            sensor,
            found,
            manifest.coverage,
            checks,
            was_trained_on=was_trained_on,
            was_helped=result.same_vehicle or name in result.corrected,
        )
    broken = [complaint for _, complaint in complaints if complaint]
    return replace(result, requirements=requirements, broken=broken, verdicts=ByName(verdicts))


def _complaint(result: Replay, name: str, limit: Limit) -> str:
    """Empty if the limit holds."""
    _, figure, bound, _ = limit
    if figure in OF_A_COMPARISON and name not in result.comparison:
        return f"{name}: there is no other bundle or engine with this sensor, so {figure} cannot be checked"
    figures = result.comparison[name] if figure in OF_A_COMPARISON else result.scores[name]
    value = getattr(figures, figure)
    if value is None or not figures.ticks:
        return f"{name}: there was no truth beside an estimate, so {figure} cannot be checked"
    if value > bound if figure in _UPPER else value < bound:
        return f"{name}: {figure} is {value:.4g}, and must be at {'most' if figure in _UPPER else 'least'} {bound:g}"
    return ""


def broken_limits(result: Replay, limits: Iterable[str] = ()) -> list[str]:
    """A line for each requirement of the replay, and each of these limits, that is broken or could not be checked."""
    return list(dict.fromkeys(result.broken + judged(result, map(parse_limit, as_names(limits))).broken))


def compare(result: Replay, other: Replay) -> dict[str, Comparison]:
    """The sensors that two replays of the same drives share."""
    return compare_drives(result.drives, other.drives)
