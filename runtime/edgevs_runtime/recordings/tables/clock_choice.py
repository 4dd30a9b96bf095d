"""Which of a table's possible clocks is the one. Each is read over all rows, and the one with the least fault wins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edgevs_runtime.base.errors import counted
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.tables.clock import Clock, read_stamps
from edgevs_runtime.recordings.tables.clock_repair import EARLIEST_DATE, leaps_of_an_hour
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.pace import usual_step
from edgevs_runtime.ticks.ticker import MAX_GAP, MAX_STEP_BACK

_MOST_ROWS_OF_ONE_MOMENT = 3
_OVERRIDE = "If not, add --time COLUMN, --time COLUMN=UNIT or --time none"
_IN_WORDS = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "d": "days",
    "excel": "days of Excel",
    "datenum": "days of MATLAB",
    "year-last": "dates with the year last",
}
_LIKELIEST_OTHER = {
    "s": "ms",
    "mm:ss": "hh:mm",
    "hh:mm": "mm:ss",
    "day-first": "month-first",
    "month-first": "day-first",
    "year-first": "day-first",
    "year-last": "year-first",
    "dd.mm.yy": "year-first",
}


class _Faults(NamedTuple):
    """The gravest first."""

    is_useless: bool
    is_coarse: bool
    is_off_pace: bool
    breaks: int
    is_rough: bool
    is_ambiguous: bool


_FAULTS_IN_WORDS = (
    "gives no times that move on",
    "is too coarse",
    "does not keep pace with the date",
    "starts again or leaps",
    "is rounded more coarsely",
    "may have the day or the month first",
)


@dataclass
class _Candidate:
    clock: Clock
    name: str
    times: np.ndarray  # NaN where a row's cannot be read
    guess: str = ""  # its unit or form, where the file does not state it
    refusal: str = ""  # why it cannot be the clock
    ambiguity: str = ""  # what the user must say before it can

    @cached_property
    def steps(self) -> np.ndarray:
        return np.diff(self.times)

    @cached_property
    def step(self) -> int:
        return usual_step(self.times) or 0

    @cached_property
    def still_share(self) -> float:
        return float(np.mean(~(self.steps > 0))) if len(self.steps) else 0.0

    @property
    def is_coarse(self) -> bool:
        return self.still_share > 0.5 and self.step > SECOND

    @cached_property
    def is_wall_clock(self) -> bool:
        return bool(np.any(self.times > EARLIEST_DATE))

    @cached_property
    def has_whole_seconds(self) -> bool:
        return not np.any(self.times % SECOND > 0)

    @cached_property
    def runs_on(self) -> np.ndarray:
        """For each step, whether it is neither back nor far longer than those around it."""
        around = np.pad(self.steps, 1)
        return (self.steps >= 0) & (self.steps <= np.fmax(MAX_GAP, 5 * np.fmax(around[:-2], around[2:])))


def choose_clock(
    frame: Any, clocks: list[Clock], header: Header, damage: Damage, findings: Findings
) -> tuple[Clock, np.ndarray]:
    """The best of `clocks`, or of equals the first; and its microseconds for each row of `frame`, or NaN."""
    candidates = [_read(frame, clock, header) for clock in clocks]
    faults = [_faults(candidate, candidates) for candidate in candidates]
    best = candidates[faults.index(min(faults))]
    if best.refusal or best.ambiguity:
        raise Unclear(best.refusal or best.ambiguity)
    if untimed := int(np.isnan(best.times).sum()):
        damage.add(_first_untimed(frame, best.clock, best.times), untimed)
    findings.structure += [header.names[column] for column in best.clock.columns]
    rivals = [(other, own) for other, own in zip(candidates, faults, strict=True) if other is not best]
    _say_choice(best, min(faults), rivals, header, findings)
    if best.guess:
        _say_unit(best, findings)
    return best.clock, best.times


def _read(frame: Any, clock: Clock, header: Header) -> _Candidate:
    name = header.names[clock.column]
    try:
        times, guess, ambiguity = read_stamps(frame, clock, header)
    except Unclear as error:
        return _Candidate(clock, name, np.full(len(frame), np.nan), refusal=str(error))
    steps, refusal = np.diff(times[np.isfinite(times)]), ""
    if np.isnan(times).mean() > 0.5:
        advice = "Write times as seconds or as 2024-12-31 23:59:00, or choose a column with --time"
        refusal = f"{_first_untimed(frame, clock, times)}. {advice}"
    elif np.sum(steps < 0) > np.sum(steps > 0):
        advice = "Sort the rows with the oldest first, or choose a column with --time"
        refusal = f"its times in '{name}' run backwards. {advice}"
    elif len(steps) > _MOST_ROWS_OF_ONE_MOMENT and not steps.any():
        advice = "Save it with all their digits, or add --time COLUMN or --time none"
        refusal = f"its times in '{name}' are all the same. {advice}"
    return _Candidate(clock, name, times, guess, refusal, ambiguity)


def _first_untimed(frame: Any, clock: Clock, times: np.ndarray) -> str:
    row = int(np.argmax(np.isnan(times)))
    return f"line {frame.index[row]}, whose time '{str(frame[clock.column].iloc[row])[:40]}' cannot be read"


def _faults(own: _Candidate, candidates: list[_Candidate]) -> _Faults:
    """A break counts only where another clock runs on, since a real one shows in all."""
    witnesses = [other for other in candidates if other is not own and not other.refusal and not other.is_coarse]
    breaks = 0
    if witnesses:
        is_break = (own.steps < -MAX_STEP_BACK) | (leaps_of_an_hour(own.times) != 0)
        breaks = int(np.sum(is_break & np.any([other.runs_on for other in witnesses], axis=0)))
    return _Faults(
        is_useless=bool(own.refusal),
        is_coarse=own.is_coarse,
        is_off_pace=not own.refusal and any(_is_off_pace(own, other) for other in witnesses),
        breaks=breaks,
        is_rough=any(_is_rougher(own, other) for other in witnesses),
        is_ambiguous=bool(own.ambiguity),
    )


def _is_off_pace(own: _Candidate, other: _Candidate) -> bool:
    """A number may be a counter or in another unit. A date that is written out is neither."""
    if own.clock.is_written_out or not other.clock.is_written_out or not other.is_wall_clock:
        return False
    passed = other.steps[other.runs_on & (own.steps >= 0)]
    own_passed = own.steps[other.runs_on & (own.steps >= 0)].sum()
    return bool(np.count_nonzero(passed) >= 3 and not 0.5 < own_passed / passed.sum() < 2)


def _is_rougher(own: _Candidate, other: _Candidate) -> bool:
    """It stands still in more rows, or it is a wall clock whose whole seconds blur the other's steps."""
    if own.still_share > other.still_share + 0.05:
        return True
    if not (own.is_wall_clock and own.has_whole_seconds) or other.has_whole_seconds or not _agree(own, other):
        return False
    return bool(np.mean(np.abs(own.steps - other.steps) > 0.1 * other.steps) > 0.05)


def _agree(one: _Candidate, other: _Candidate) -> bool:
    offsets = (one.times - other.times)[np.isfinite(one.times - other.times)]
    duration = np.nansum(np.abs(one.steps))
    return bool(len(offsets) and np.ptp(offsets) <= max(2 * one.step, 2 * other.step, 0.01 * duration))


def _say_choice(
    best: _Candidate, faults: _Faults, rivals: list[tuple[_Candidate, _Faults]], header: Header, findings: Findings
) -> None:
    if not rivals and (best.clock.is_said or (best.clock.is_plain and best.clock.fraction is None)):
        return
    taken = "its clock is taken to be " + " with ".join(f"'{header.names[c]}'" for c in sorted(best.clock.columns))
    if equals := [other.name for other, own in rivals if own == faults and not _agree(best, other)]:
        findings.warn(
            f"{taken}, but '{equals[0]}' is as likely and tells another time. Choose one with --time COLUMN, "
            "or if each has signals of its own, add --shape paired"
        )
        return
    if rivals:
        rival, own = rivals[0]
        why = next((words for words, its, best in zip(_FAULTS_IN_WORDS, own, faults, strict=True) if its > best), "")
        taken += f", and not '{rival.name}'" + (f", which {why}" if why else "")
        taken += f" ({counted(own.breaks, 'time')})" if why == _FAULTS_IN_WORDS[3] else ""
    is_confirmed = any(_agree(best, other) for other, _ in rivals)
    findings.guess(f"{taken}. {_OVERRIDE}", is_doubtful=not best.clock.is_plain and not is_confirmed)


def _say_unit(best: _Candidate, findings: Findings) -> None:
    unit, name, step = best.guess, best.name, best.step / SECOND
    is_unix_time = 1e9 < np.nanmedian(best.times) / SECOND < 3e9
    is_slow = unit == "s" and step >= 2 and not is_unix_time  # whole milliseconds look just like this
    pace = f", which gives a row every {step:g} s" if is_slow else ""
    findings.guess(
        f"'{name}' is read as {_IN_WORDS.get(unit, unit)}{pace}. "
        f"If not, say how, as --time '{name}={_LIKELIEST_OTHER.get(unit, 's')}'",
        is_doubtful=is_slow or unit in ("hh:mm", "year-last"),
    )
