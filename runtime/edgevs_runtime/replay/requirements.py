"""Whether a requirement is met, by what margin, and in which drives and at which moments it is not."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np

from edgevs_runtime.bundle.spec import Requirement
from edgevs_runtime.replay.evidence import Evidence, evidence_of
from edgevs_runtime.replay.recorder import DriveReplay
from edgevs_runtime.serving.readings import STATUSES

_MOMENTS = 10
_LULL_TICKS = 20  # failures that are closer together are one moment
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Moment:
    """A stretch of one drive in which readings fail a requirement."""

    drive: str
    start: float  # seconds into the drive, as a spec's `ignore` counts them
    stop: float
    time: float  # of its start, on the log's clock
    ticks: int  # that fail
    error: float | None  # at its worst tick, the estimate less the truth; None without either
    status: str  # at that tick


@dataclass(frozen=True)
class RequirementResult:
    sensor: str
    requirement: str  # in words
    measure: str  # within, error_at_least, error_at_most or ok
    limit: float  # in the sensor's unit; for `ok`, the share
    required_share: float
    when: str
    outcome: Literal["met", "broken", "untested"]
    ticks: int  # that test it
    share: float | None  # of those that pass
    reached: float | None  # the limit that is just met; None if none is, for want of estimates
    margin: float | None  # from there to the limit; negative where it is broken
    failing_drives: dict[str, float]  # those that do not meet it by themselves, with their shares, the worst first
    moments: list[Moment]  # the worst, then the longest
    evidence: Evidence
    unit: str

    @property
    def is_proven(self) -> bool:
        return self.outcome == "met" and self.evidence.least_share >= self.required_share

    @property
    def margin_text(self) -> str:
        if self.margin is None:
            return "-"
        if self.measure == "ok":
            return f"{100 * self.margin:+.3g} points"
        return f"{self.margin:+.3g} {self.unit}".strip()

    @property
    def complaint(self) -> str:
        """Of one that is not met."""
        subject = f"{self.sensor}: '{self.requirement}'"
        if self.outcome == "untested":
            lacking = "its condition never holds" if self.when else "there was no truth"
            beside = " beside a truth" if self.when and self.measure != "ok" else ""
            return f"{subject} is untested, since {lacking}{beside}. Replay drives that test it"
        first = self.moments[0]
        return (
            f"{subject} holds for only {share_text(self.share)}; "
            f"it is worst in {first.drive} from {first.start:g} s to {first.stop:g} s"
        )

    def as_dict(self) -> dict[str, object]:
        return asdict(self) | {"is_proven": self.is_proven}


def share_text(share: float | None) -> str:
    """Rounded down, so that a share that is too small never looks like the required one."""
    return "-" if share is None else f"{math.floor(10_000 * share + 1e-6) / 100:g}%"


def check_requirement(sensor: str, requirement: Requirement, drives: Sequence[DriveReplay]) -> RequirementResult:
    unit = drives[0].scores[sensor].unit
    excesses = [_excess(sensor, requirement, drive) for drive in drives]
    tested = np.concatenate([excess[~np.isnan(excess)] for excess in excesses])
    shares = [(drive, _passing_share(excess)) for drive, excess in zip(drives, excesses, strict=True)]
    by_drive = [(drive, share) for drive, share in shares if share is not None]
    failing = sorted((share, drive.name) for drive, share in by_drive if not _meets(share, requirement))
    witnesses = {drive._read.fingerprints: share for drive, share in by_drive if not drive.was_trained_on}
    share = _passing_share(tested)
    margin = None if share is None else _margin(requirement, tested, share)
    limit = requirement.share if requirement.measure == "ok" else requirement.limit
    is_a_least = requirement.measure in ("ok", "error_at_least")
    return RequirementResult(
        sensor=sensor,
        requirement=_in_words(requirement, unit),
        measure=requirement.measure,
        limit=limit,
        required_share=requirement.share,
        when=requirement.when,
        outcome="untested" if share is None else "met" if _meets(share, requirement) else "broken",
        ticks=len(tested),
        share=share,
        reached=None if margin is None else limit + margin if is_a_least else limit - margin,
        margin=margin,
        failing_drives={name: own for own, name in failing},
        moments=_moments(sensor, drives, excesses),
        evidence=evidence_of(
            len(witnesses), sum(_meets(own, requirement) for own in witnesses.values()), requirement.share
        ),
        unit=unit,
    )


def _in_words(requirement: Requirement, unit: str) -> str:
    limit, share = f"{requirement.limit:g} {unit}".strip(), f"{100 * requirement.share:.10g}%"
    demand = "ok" if requirement.measure == "ok" else f"{requirement.measure.replace('_', ' ')} {limit}"
    how_often = f"for {share}" if requirement.share < 1 else "always"
    return f"{demand} {how_often}" + (f" when {requirement.when}" if requirement.when else "")


def _excess(sensor: str, requirement: Requirement, drive: DriveReplay) -> np.ndarray:
    """By how much each reading fails: infinite without an estimate, and NaN where it does not test the requirement."""
    trace, limit = drive._judged[sensor], requirement.limit
    if requirement.measure == "ok":
        excess = trace.status.astype(float)
    else:
        error = trace.error
        beyond = {"within": np.abs(error) - limit, "error_at_most": error - limit, "error_at_least": limit - error}
        excess = np.where(np.isnan(trace.value), np.inf, beyond[requirement.measure])
        excess[np.isnan(trace.truth)] = np.nan
    trace._page_out()
    return np.where(drive._read.conditions[requirement.when], excess, np.nan) if requirement.when else excess


def _passing_share(excess: np.ndarray) -> float | None:
    tested = np.count_nonzero(~np.isnan(excess))
    return np.count_nonzero(excess <= 0) / tested if tested else None


def _meets(share: float, requirement: Requirement) -> bool:
    return bool(share >= requirement.share - _ROUNDING)


def _margin(requirement: Requirement, excesses: np.ndarray, share: float) -> float | None:
    if requirement.measure == "ok":
        return share - requirement.share
    last_to_pass = max(math.ceil((requirement.share - _ROUNDING) * len(excesses)) - 1, 0)
    excess = float(np.partition(excesses, last_to_pass)[last_to_pass])
    return 0.0 - excess if math.isfinite(excess) else None


def _moments(sensor: str, drives: Sequence[DriveReplay], excesses: Sequence[np.ndarray]) -> list[Moment]:
    stretches = []
    for drive, excess in zip(drives, excesses, strict=True):
        if len(failing := np.flatnonzero(excess > 0)):
            for rows in np.split(failing, np.flatnonzero(np.diff(failing) > _LULL_TICKS) + 1):
                worst = int(rows[excess[rows].argmax()])
                stretches.append((float(excess[worst]), _moment(sensor, drive, rows, worst)))
    stretches.sort(key=lambda stretch: -stretch[1].ticks)
    if stretches:
        stretches.insert(0, stretches.pop(int(np.argmax([excess for excess, _ in stretches]))))
    return [moment for _, moment in stretches[:_MOMENTS]]


def _moment(sensor: str, drive: DriveReplay, rows: np.ndarray, worst: int) -> Moment:
    trace, seconds = drive._judged[sensor], drive._read.seconds
    error = float(trace.value[worst] - trace.truth[worst])
    return Moment(
        drive=drive.name,
        start=float(seconds[rows[0]]),
        stop=float(seconds[rows[-1]]),
        time=float(drive.times[rows[0]]),
        ticks=len(rows),
        error=None if math.isnan(error) else error,
        status=STATUSES[trace.status[worst]],
    )
