"""The check of a library that was just compiled: on made-up ticks, it must give Python's readings."""

from collections.abc import Sequence

import numpy as np

from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.engines.checking import SelfCheckFailed
from edgevs_runtime.serving.dispatcher import Dispatcher
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.ticks.ticker import NEVER, Ticks

_TICKS, _SILENT_TICKS = 200, 20
_TOLERANCE = 0.01  # of the interval's width
_LEAST_AGREEING = 0.98  # margins and cross-checks are in single precision, so one may pass its limit a tick apart


def check_against_python(bundle: Bundle, sensors: Sequence[str]) -> None:
    dispatcher, readings = Dispatcher(bundle, "native"), []
    try:
        for in_c in (False, True):
            dispatcher.may_serve_in_c = in_c
            dispatcher.request(dict.fromkeys(sensors))
            dispatcher.start_cold()
            readings.append(dispatcher.step(_made_up_ticks(bundle.manifest, dispatcher.inputs)))
    finally:
        dispatcher.close()
    expected, found = readings
    if len(found) != len(expected) or sum(map(_agree, expected, found)) < _LEAST_AGREEING * len(expected):
        raise SelfCheckFailed(
            "the C fails the self-check, as its readings are not Python's. Name another compiler in CC"
        )


def _made_up_ticks(manifest: Manifest, inputs: Sequence[str]) -> Ticks:
    """Waves within the range of training, and a silence of each input."""
    low, high = np.array([(manifest.inputs[name].limits.low, manifest.inputs[name].limits.high) for name in inputs]).T
    random, tick = np.random.default_rng(0), np.arange(_TICKS)[:, None]
    values = (low + high) / 2 + (high - low) / 5 * np.sin(tick / random.uniform(10, 50, len(inputs)))
    silent_for = tick - random.integers(_TICKS, size=len(inputs))
    ages = np.where((silent_for >= 0) & (silent_for < _SILENT_TICKS), NEVER, 0).astype(np.uint16)
    return Ticks(0, values, ages, starts_segment=True)


def _agree(expected: Reading, found: Reading) -> bool:
    if (expected.status, expected.faults) != (found.status, found.faults):
        return False
    if expected.low is None or expected.high is None or found.low is None or found.high is None:
        return True
    return abs(found.low - expected.low) + abs(found.high - expected.high) <= _TOLERANCE * (
        expected.high - expected.low
    )
