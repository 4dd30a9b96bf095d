"""The check of a native tick that was just compiled: on made-up frames and ticks, it must give what Python gives."""

from collections.abc import Sequence
from ctypes import CDLL

import numpy as np

from edgevs_exporters.ecu.traffic import Senders
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Manifest
from edgevs_runtime.bus.decoding import Decoder, Samples
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.engines.checking import SelfCheckFailed
from edgevs_runtime.serving.dispatcher import Dispatcher
from edgevs_runtime.serving.native.decoder import NativeDecoder, layouts_in_c
from edgevs_runtime.serving.readings import Reading
from edgevs_runtime.ticks.ticker import NEVER, Ticks

_TICKS, _SILENT_TICKS, _TICKS_OF_FRAMES = 200, 20, 2
_TOLERANCE = 0.01  # of the interval's width
_LEAST_AGREEING = 0.98  # margins and cross-checks are in single precision, so one may pass its limit a tick apart


def check_against_python(code: CDLL, bundle: Bundle, sensors: Sequence[str]) -> None:
    if not (_decodes_alike(code, bundle.manifest) and _serves_alike(bundle, sensors)):
        raise SelfCheckFailed(
            "the C fails the self-check, as its results are not Python's. Name another compiler in CC"
        )


def _decodes_alike(code: CDLL, manifest: Manifest) -> bool:
    """Each frame comes twice, so that the alive counters fail too."""
    layouts = layouts_in_c(manifest)
    sent, random = [layout for layout in layouts if layout], np.random.default_rng(0)
    if not sent:
        return True
    senders, made = Senders(sent), []
    for tick in range(_TICKS_OF_FRAMES):
        values = {place: layout.offset + layout.scale * random.integers(100) for place, layout in enumerate(sent)}
        made += 2 * senders.frames(tick * manifest.period_us, values)
    frames, rows = Frames.of(made), slice(None)
    found = NativeDecoder(code, manifest, range(len(layouts)), {}).sample(frames, rows)
    return np.array_equal(_in_order(found), _in_order(Decoder(layouts).decode(frames)), equal_nan=True)


def _in_order(samples: Samples) -> np.ndarray:
    return np.array(samples)[:, np.lexsort([samples.signal, samples.frame])]


def _serves_alike(bundle: Bundle, sensors: Sequence[str]) -> bool:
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
    return len(found) == len(expected) and sum(map(_agree, expected, found)) >= _LEAST_AGREEING * len(expected)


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
