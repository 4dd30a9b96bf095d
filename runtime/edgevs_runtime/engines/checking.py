"""The self-check: an engine must give what the trained model gave for real windows."""

import numpy as np

from edgevs_runtime.base.errors import CheckFailed
from edgevs_runtime.bundle.folder import Bundle, Checks
from edgevs_runtime.bundle.manifest import Graph
from edgevs_runtime.engines.base import Engine, EngineError

# How far an engine may be from the trained model, as shares of the sensor's validation error.
RMS_TOLERANCE, PEAK_TOLERANCE = 0.1, 0.4
_NOVELTY_ERROR = 0.1  # stands in for the validation error, since a novelty has no unit; its threshold is 1
_SHARE_OF_DOUBT = 0.1  # a large spread or novelty may be off in proportion
LAST_PHASE = 0.5


class SelfCheckFailed(EngineError, CheckFailed):
    """An engine runs, but its numbers are wrong."""


def run_checks(engine: Engine, windows: np.ndarray) -> Checks:
    """What an engine gives for these windows (check, input, feature). It is left with a cold state.

    With memory they are one sequence from a cold start, in which each window steps the state. Only the last does not:
    it is read on the final state, half-way to the next step.
    """
    results = np.zeros((len(windows), len(engine.results)))
    engine.state[:] = 0
    for row, window in enumerate(windows):
        engine.window[...] = window
        engine.phase[0] = LAST_PHASE if row == len(windows) - 1 else 1
        engine.run()
        results[row] = engine.results
        engine.state[:] = engine.next_state
    engine.state[:] = 0
    engine.phase[0] = 1
    return Checks(windows, *np.split(results, 3 if engine.shapes.has_doubt else 1, axis=1))


def excess(found: Checks, expected: Checks, graph: Graph) -> np.ndarray:
    """For each output, its deviation over what is allowed. Up to 1 passes."""
    rmse = np.array([output.rmse for output in graph.outputs])
    ratios = [_ratio(found.expected, expected.expected, rmse)]
    doubts = (found.spreads, expected.spreads, rmse), (found.novelties, expected.novelties, _NOVELTY_ERROR)
    for ours, theirs, error in doubts:
        if ours is not None and theirs is not None:
            ratios.append(_ratio(ours, theirs, np.maximum(error, _SHARE_OF_DOUBT * np.abs(theirs))))
    return np.max(ratios, axis=0)


def _ratio(found: np.ndarray, expected: np.ndarray, error: np.ndarray) -> np.ndarray:
    rounding = 2e-6 * np.abs(expected).max(axis=0) + 1e-30
    deviation = np.where(np.isfinite(found), np.abs(found - expected), np.inf)
    rms = np.sqrt(np.mean((deviation / (RMS_TOLERANCE * error + rounding)) ** 2, axis=0))
    peak = np.max(deviation / (PEAK_TOLERANCE * error + rounding), axis=0)
    return np.maximum(rms, peak)


def self_check(engine: Engine, bundle: Bundle, graph: Graph) -> None:
    expected = bundle.checks(graph)
    ratios = excess(run_checks(engine, expected.windows), expected, graph)
    if ratios.max() <= 1:
        return
    advice = {"cpu": "Export the bundle again", "tensorrt": "Build with --precision fp32, or use --engine cpu"}
    raise SelfCheckFailed(
        f"the {engine.name} engine of {graph.outputs[int(ratios.argmax())].sensor} fails the self-check: "
        f"it is off by {ratios.max():.2g} times the tolerance. {advice.get(engine.name, 'Use --engine cpu')}"
    )
