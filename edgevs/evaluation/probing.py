"""Trying a trained sensor on a few windows, to see what its estimate rests on."""

import numpy as np
import torch

from edgevs.model.stored import Trained


class Probe:
    """Its `windows` are real ones, of its `inputs`. A state is cold for each."""

    def __init__(self, trained: Trained, sensor: str) -> None:
        model, cards = trained.model, trained.card.sensors
        sensors = next(own for own in model.wiring.passes if sensor in own)
        self.inputs, self.windows = model.wiring.inputs_of(sensors), trained.windows[sensors[0]]
        exported = {each: (cards[each], cards[each].levels[-1]) for each in sensors}
        self._served, self._place = model.served(exported, self.inputs, self.inputs, 1).eval(), sensors.index(sensor)
        self._usual = self._estimates(self.windows)

    def effect(self, changed: np.ndarray) -> float:
        """The root mean square by which these move the estimate, in place of its windows."""
        return float(np.sqrt(np.mean((self._estimates(changed) - self._usual) ** 2)))

    @torch.no_grad()
    def _estimates(self, windows: np.ndarray) -> np.ndarray:
        size = self._served.state_size
        memory = (torch.zeros(1, size), torch.ones(1, 1)) if size else ()
        outputs = (self._served(torch.from_numpy(window[None]), *memory) for window in windows)
        return np.array([float((own[0] if isinstance(own, tuple) else own)[0, self._place]) for own in outputs])
