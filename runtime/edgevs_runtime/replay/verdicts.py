"""One verdict for each sensor, which the terminal, the JSON and the report all give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from edgevs_runtime.base.errors import counted
from edgevs_runtime.bundle.manifest import Sensor
from edgevs_runtime.replay.traces import Score
from edgevs_runtime.serving.status import is_good_when_corrected

Grade = Literal["bad", "caution", "good", "unknown"]
GRADES: tuple[Grade, ...] = get_args(Grade)
RARELY_OK = 0.8  # of the ticks
_WORSE, _FAR_WORSE = 2, 3  # times the error on validation


@dataclass(frozen=True)
class Verdict:
    grade: Grade
    text: str


def verdict_of(
    sensor: Sensor, found: Score, coverage: float, checks: Sequence[bool], *, was_trained_on: bool, was_helped: bool
) -> Verdict:
    """`checks` says of each requirement and limit whether it holds. Only they can call a sensor good enough.

    A sensor is helped by corrections, or by a state that is carried over parking.
    """
    if failed := checks.count(False):
        return Verdict("bad", f"Fails {failed} of {counted(len(checks), 'requirement')}")
    if sensor.validation.beats_mean or (was_helped and is_good_when_corrected(sensor)):
        own = _by_its_figures(sensor, found, coverage, was_trained_on)
    else:
        own = Verdict("bad", "No better than its mean on validation")
    if not checks:
        return own
    meets = f"Meets {counted(len(checks), 'requirement')}"
    return Verdict(own.grade, meets if own.grade == "good" else f"{meets}, but {own.text[0].lower()}{own.text[1:]}")


def _by_its_figures(sensor: Sensor, found: Score, coverage: float, was_trained_on: bool) -> Verdict:
    if found.rmse is None or found.mean_rmse is None or found.coverage is None or found.linear_rmse is None:
        return Verdict("unknown", "No truth to check against")
    times = found.rmse / max(sensor.validation.rmse, 1e-3 * sensor.validation.mean_rmse)
    too_large = f"Its error is {times:,.1f} times that on validation"
    too_narrow = f"Its interval holds only {found.coverage:.0%} of the truth"
    findings: list[tuple[bool, Grade, str]] = [
        (found.rmse > 0.95 * found.mean_rmse, "bad", "No better than its mean here"),
        (times > _FAR_WORSE, "bad", too_large),
        (found.coverage < coverage / 2, "bad", too_narrow),
        (was_trained_on, "caution", "Checked on its own training data"),
        (found.coverage < coverage - 0.1, "caution", too_narrow),
        (found.availability < 0.95, "caution", f"Unavailable for {1 - found.availability:.0%} of the time"),
        (times > _WORSE, "caution", too_large),
        (found.rmse > 1.1 * found.linear_rmse, "caution", "A linear model does better"),
        (found.ok < RARELY_OK, "caution", f"Only {found.ok:.0%} of its readings are ok"),
        (True, "good", "In line with validation"),
    ]
    return next(Verdict(grade, text) for holds, grade, text in findings if holds)
