"""What the trained model gives for the windows of the self-check.

It is worked out as in training, on all rows at once, so it shares no step with the pass that is exported.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from edgevs.model.base import Exported, Rows, SensorModel
from edgevs.model.novelty import Novelty, half_width
from edgevs.model.stored import Trained
from edgevs_runtime.bundle.folder import Checks
from edgevs_runtime.engines.checking import LAST_PHASE
from edgevs_runtime.ticks.history import PRESENT


@torch.no_grad()
def reference_checks(trained: Trained, sensors: Mapping[str, Exported], inputs: list[str], ticks: int) -> Checks:
    """Validation windows of `inputs`, and what the whole model makes of them with its other inputs masked."""
    all_inputs, windows = trained.model.wiring.inputs_of(sensors), trained.windows[next(iter(sensors))].copy()
    windows[:, [name not in inputs for name in all_inputs], PRESENT] = 0
    has_input = windows[..., PRESENT].any(axis=1)  # the vehicle runs no graph without one
    windows = windows[has_input] if has_input.any() else windows
    phases = torch.ones(len(windows))
    if set(sensors) & set(trained.model.wiring.remembering):
        windows, phases = np.concatenate([windows, windows[-1:]]), torch.cat([phases, torch.tensor([LAST_PHASE])])
    columns = [
        _outputs(trained.model, exported, torch.from_numpy(windows), all_inputs, phases, ticks)
        for exported in sensors.values()
    ]
    own = np.ascontiguousarray(windows[:, [all_inputs.index(name) for name in inputs]])
    return Checks(own, *(torch.cat(outputs, 1).numpy() for outputs in zip(*columns, strict=True)))


def _outputs(
    model: SensorModel, exported: Exported, windows: Tensor, inputs: list[str], phases: Tensor, ticks: int
) -> list[Tensor]:
    """One sensor's estimates, and any spreads and novelties, each (row, ...)."""
    (card, level), wiring = exported, model.wiring
    name = card.sensor.signal.name
    signals, together = model.indices("signal", inputs)[None], model.pass_of(name)
    features, present = model.scaler(windows, signals), windows[..., PRESENT]
    has_state = name in wiring.remembering and name not in wiring.waiting
    carries = (torch.arange(len(windows)) > 0) & has_state
    sensors = model.indices("sensor", together)[None]
    rows = Rows(
        features[None, None], present[None, None], carries[None, None], signals, sensors, None, phases[None, None]
    )
    estimates = model.estimate(rows)
    mean, deviation = model.unit_of(name)
    values = estimates.values[0, 0, :, together.index(name), -1, -ticks:] * deviation + mean
    if estimates.log_spreads is None or card.familiar is None or level.uncertainty is None:
        return [values]
    novelty = Novelty(card.familiar, model.settings, [card.sensor.inputs.index(each) for each in inputs])
    states = estimates.states if name in wiring.remembering else None
    distance = novelty(features, present, None if states is None else states[0, 0])
    spread = half_width(level.uncertainty, deviation * estimates.log_spreads[0, 0, :, None].exp(), distance)
    return [values, spread, distance / level.uncertainty.tolerance]
