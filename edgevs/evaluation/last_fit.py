"""The last fit learns from all drives, so nothing is held out to judge it. It must at least do no harm."""

import numpy as np

from edgevs.evaluation.held_out import Fold

_CLEARLY_WORSE = 1.25  # times the squared error


def made_worse(after: Fold, before: Fold) -> list[str]:
    """The sensors that a fit to all data should have made better on it."""
    worse = []
    for sensor in after.model.wiring.sensors:
        error, earlier = (fold.validation.relative_error(fold.model, sensor) for fold in (after, before))
        if not error <= _CLEARLY_WORSE * earlier + 1e-5:
            worse.append(sensor)
    return worse


def shrinkages(after: Fold, before: Fold) -> dict[str, float]:
    """By how much each sensor's expected error fell. A closer fit to these drives says nothing of new ones."""
    found = {}
    for sensor in after.model.wiring.sensors:
        runs = [fold.validation.run(fold.model, sensor) for fold in (after, before)]
        if logs := [np.nanmean(np.log(run.spreads)) for run in runs if run.spreads is not None]:
            found[sensor] = max(float(np.nan_to_num(np.exp(logs[1] - logs[0]))), 1.0)
    return found
