"""A trained model's numbers, to and from safetensors."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
import safetensors.torch
from safetensors import SafetensorError

from edgevs.model.architectures import ARCHITECTURES
from edgevs.model.base import SensorModel
from edgevs.model.card import CURVES, REMEDY, WEIGHTS, WINDOWS, Card, read_card, write_model
from edgevs.model.earlier_releases import upgraded_weights
from edgevs.model.novelty import Novelty
from edgevs_runtime.base.documents import read_checked
from edgevs_runtime.base.errors import EdgevsError, first_line


@dataclass(frozen=True)
class Trained:
    card: Card
    model: SensorModel
    windows: dict[str, np.ndarray]  # by a pass's first sensor: validation windows (example, input of the pass, feature)

    def save(self, path: Path, curves: str) -> None:
        weights = {name: tensor.detach().cpu().contiguous() for name, tensor in self.model.state_dict().items()}
        windows = {name: np.ascontiguousarray(array) for name, array in self.windows.items()}
        files = {
            WEIGHTS: safetensors.torch.save(weights),
            WINDOWS: safetensors.numpy.save(windows),
            CURVES: curves.encode(),
        }
        write_model(path, self.card, files)

    @classmethod
    def load(cls, path: str | Path) -> "Trained":
        card = read_card(path)
        weights, windows = (read_checked(Path(path), name, card.checksums, REMEDY) for name in (WEIGHTS, WINDOWS))
        try:
            model = ARCHITECTURES[card.architecture](card.settings, card.wiring)
            model.load_state_dict(upgraded_weights(safetensors.torch.load(weights), model.state_dict()))
            for own in card.sensors.values():
                if own.familiar is not None:
                    Novelty(own.familiar, card.settings, range(len(own.sensor.inputs)))
            arrays = safetensors.numpy.load(windows)
            for sensors in card.wiring.passes:
                if arrays[sensors[0]].shape[1:] != (len(card.wiring.inputs_of(sensors)), card.settings.window.features):
                    raise KeyError(sensors[0])
        except (SafetensorError, RuntimeError, KeyError, ValueError) as error:
            raise EdgevsError(
                f"the numbers in {path} do not fit its description: {first_line(error)}. {REMEDY}"
            ) from error
        return cls(card, model.eval(), arrays)
