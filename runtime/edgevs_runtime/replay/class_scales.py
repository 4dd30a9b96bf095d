"""A class sensor's readings are its codes, but its mean, linear model and validation have the classes evenly spaced."""

import numpy as np

from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.replay.traces import Trace


def as_codes(values: np.ndarray | float, classes: Classes | None) -> np.ndarray:
    """From the model's scale, and not rounded to a class."""
    if classes is None:
        return np.asarray(values)
    return np.asarray(np.interp(values, classes.on_model_scale(np.array(classes.values)), classes.values))


def as_validated(trace: Trace, classes: Classes) -> Trace:
    """On the model's scale, and without the truth that is no class."""
    truth = np.where(np.isin(trace.truth, classes.values), trace.truth, np.nan)
    value, low, high, truth, linear = map(
        classes.on_model_scale, (trace.value, trace.low, trace.high, truth, trace.linear)
    )
    return Trace(value, low, high, trace.status, truth, linear)
