"""Where a sensor's figures cannot be trusted or are poor: why, and what to record next."""

from collections.abc import Sequence

import numpy as np

from edgevs.data.splitting import Split
from edgevs.evaluation.sampling import TOO_SLOW
from edgevs_runtime.base.errors import counted
from edgevs_runtime.bundle.manifest import Accuracy
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.replay.traces import rms

FEWEST_DRIVES = 4
_MORE_DRIVES = "More drives"
_CLEARLY = 0.9  # of our error
_STARVED = 1.3  # the error on unseen drives over that on the drives that were learnt
_EXTREME, _FEWEST_ROWS = 0.2, 20  # a condition is the highest or lowest fifth of a quantity


def advise(
    split: Split,
    accuracy: Accuracy,
    errors: np.ndarray,
    learnt_rmse: float,
    conditions: Sequence[tuple[Signal, np.ndarray]],
    about_period: str | None = None,
    is_cut_short: bool = False,
) -> list[str]:
    """`errors` are all that were held out, and `conditions` has some quantities at the same ticks."""
    drives, advice = len({stretch.drive for stretch in split.everything}), []
    if drives < FEWEST_DRIVES or not split.is_by_drives:
        judged = f"from {counted(drives, 'drive')}" if split.is_by_drives else f"on {split.description}"
        advice.append(f"Judged {judged}, its error and interval may not hold on another day.")
    if about_period:
        return [about_period, *advice]
    if accuracy.linear_rmse < _CLEARLY * accuracy.rmse:
        advice.append(
            f"A linear model does better on validation ({accuracy.linear_rmse:.3g} against {accuracy.rmse:.3g})."
        )
    if not advice and accuracy.beats_mean:
        return []
    known = ~np.isnan(errors)
    ratio = rms(errors[known]) / max(learnt_rmse, 1e-30) if known.any() else 1.0
    if ratio > _STARVED:
        advice.append(
            f"{_MORE_DRIVES} should lower the error: it is {ratio:.2g} times that on the data that it learnt from."
        )
    elif is_cut_short:
        advice.append("It was trained for few steps, so try without --steps first.")
    else:
        advice.append(
            "More of the same will hardly lower the error, which is as large on the data that it learnt from. "
            "Look for a signal that bears on it."
        )
    return advice + _hardest_condition(errors, conditions)


def headline(advice: Sequence[str]) -> str:
    """What `advise` said, in a few words."""
    if advice[0].startswith(TOO_SLOW):
        return "Its period is too long"
    if any(line.startswith(_MORE_DRIVES) for line in advice):
        return "More drives should lower its error"
    return "Judged on too few drives" if advice[0].startswith("Judged") else "A linear model does better"


def _hardest_condition(errors: np.ndarray, conditions: Sequence[tuple[Signal, np.ndarray]]) -> list[str]:
    worst, where = 0.0, ""
    for signal, values in conditions:
        known = ~np.isnan(errors + values)
        if known.sum() * _EXTREME < _FEWEST_ROWS:
            continue
        low, high = np.quantile(values[known], [_EXTREME, 1 - _EXTREME])
        for side, bound, rows in (("below", low, values < low), ("above", high, values > high)):
            if (rows & known).sum() >= _FEWEST_ROWS and (error := rms(errors[rows & known])) > worst:
                worst, where = error, f"{signal.name} {side} {bound:.3g} {signal.unit}".strip()
    return [f"Record next on other days, with {where}, where it is worst (error {worst:.3g})."] if where else []
