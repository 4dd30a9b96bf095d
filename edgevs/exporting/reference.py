"""What the trained model gives for the windows of the self-check."""

from collections.abc import Mapping

import numpy as np
import torch

from edgevs.model.base import Exported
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
    whole = trained.model.served(sensors, all_inputs, all_inputs, ticks)
    if whole.state_size:
        windows = np.concatenate([windows, windows[-1:]])
    state, results = torch.zeros(1, whole.state_size), []
    for row, window in enumerate(torch.from_numpy(windows)):
        if whole.state_size:
            phase = torch.full((1, 1), LAST_PHASE if row == len(windows) - 1 else 1.0)
            *outputs, state = whole(window[None], state, phase)
        else:
            outputs = whole(window[None])
        results.append([outputs] if isinstance(outputs, torch.Tensor) else outputs)
    own = np.ascontiguousarray(windows[:, [all_inputs.index(name) for name in inputs]])
    return Checks(own, *(torch.cat(column).numpy() for column in zip(*results, strict=True)))
