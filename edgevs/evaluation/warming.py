"""How long a state needs to find itself after a cold start."""

import numpy as np

from edgevs.evaluation.held_out import HeldOut

_CLOSE_ENOUGH = 1.25  # a young state's error over that of one that has run since the drive began
_RESTARTS = 3  # sets of places
_HORIZONS_APART = 2


def warm_up_ticks(held: HeldOut) -> int:
    """The state is restarted all over the held-out drives, and its error compared with that of the undisturbed one."""
    settings = held.folds[0].model.settings
    longest = _HORIZONS_APART * settings.horizon
    young, grown = np.zeros((2, longest))
    for fold, rows in zip(held.folds, held.rows, strict=True):
        validation, truth = fold.validation, fold.validation.truth(held.sensor)
        undisturbed = np.nan_to_num(validation.run(fold.model, held.sensor).values - truth)
        numbers = np.arange(len(validation.examples))
        for restart in range(_RESTARTS):
            cold = numbers % longest == restart * longest // _RESTARTS
            last_restart = np.maximum.accumulate(np.where(cold, numbers, -1))
            last_start = np.maximum.accumulate(np.where(validation.examples.follows, -1, numbers))
            counts = (last_restart > last_start)[rows]
            errors = np.nan_to_num(validation.run(fold.model, held.sensor, cold=cold).values - truth)
            ages = (numbers - last_restart)[rows][counts]
            young += np.bincount(ages, errors[counts] ** 2, longest)
            grown += np.bincount(ages, undisturbed[counts] ** 2, longest)
    smoothing = np.ones(3)
    is_close = np.convolve(young, smoothing, "same") <= _CLOSE_ENOUGH**2 * np.convolve(grown, smoothing, "same")
    steps = int(is_close.argmax()) if is_close.any() else longest
    return round(steps * held.folds[0].validation.spacing) + settings.stride
