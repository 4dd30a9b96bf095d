"""The default architecture: its size, its batches and its served pass. `network.py` has the model itself."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from edgevs.data.examples import Newest
from edgevs.model.base import LITTLE_DATA, MUCH_DATA, Amount, Exported, Regimen, SensorModel, ServedPass
from edgevs.model.compact import beyond
from edgevs.model.compact.network import Network
from edgevs.model.compact.served import CompactPass
from edgevs.model.settings import TOKEN, Settings
from edgevs_runtime.bundle.manifest import Memory
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.ticks.history import MAX_REACH

_VERY_MUCH_DATA = 150_000  # ticks from which a larger model pays
_TICKS_FOR_ALL_FOLDS, _MOST_SENSORS_FOR_FOLDS = 55_000, 32
_STRIDES, _HORIZONS_IN_A_DRIVE = (12, 24, 48, 96, 192), 4
_MOST_DECAY = 1.0
_COAST = 5 * SECOND
_FEWEST_STEPS, _USUAL_STEPS, _TICKS_PER_STEP = 600, 3500, 60
_LONG_FINAL_STEPS, _TICKS_PER_FINAL_STEP = 1600, 8
_SHORTEST_TRAINING, _TICKS_PER_EARLY_STEP = 300, 10
_STATE_KEEPS = 30 * SECOND  # long enough for a service to restart, and short beside what a state remembers


class CompactTransformer(Network):
    regimen = Regimen(chain=4, is_state_optional=True, is_correctable=True, shares_inputs=True)

    @classmethod
    def sized(cls, settings: Settings, amount: Amount, given: Collection[str], processes: int) -> Settings:
        ticks, sensors = amount.ticks, amount.sensors
        is_much = ticks >= MUCH_DATA
        sizes: dict[str, Any] = {"horizon": 64 if is_much else 32, "sensors_per_step": max(8, sensors // 8)}
        if ticks >= _VERY_MUCH_DATA and not {"width", "hidden", "heads"} & set(given):
            sizes |= {"width": 48, "hidden": 96, "layers": 2, "modes": 32}
        settings = replace(settings, **{name: size for name, size in sizes.items() if name not in given})
        blocks = max(4, processes) * min(sensors, settings.sensors_per_step)
        is_quick = settings.steps is not None and settings.steps < _FEWEST_STEPS
        has_folds = sensors <= _MOST_SENSORS_FOR_FOLDS and not is_quick
        sizes = {
            "batch": min(max(blocks, 16) * settings.horizon, 65_536),
            "weight_decay": min(settings.weight_decay * max(1.0, LITTLE_DATA / ticks), _MOST_DECAY),
            "stride": _stride(amount.drive, settings.horizon),
            "coast": min(max(3, _COAST // amount.period), MAX_REACH),
            "folds": int(np.clip(4 * _TICKS_FOR_ALL_FOLDS // ticks, 1, 4)) if has_folds else 1,
        }
        return replace(settings, **{name: size for name, size in sizes.items() if name not in given})

    @classmethod
    def unsized(cls, settings: Settings) -> Settings:
        return replace(settings, weight_decay=Settings().weight_decay)

    @classmethod
    def usual_steps(cls, settings: Settings, amount: Amount) -> int:
        """Enough for small data to be learnt, and growing with the root of large data."""
        fewest = np.clip(amount.ticks / _TICKS_PER_EARLY_STEP, _SHORTEST_TRAINING, _FEWEST_STEPS)
        steps = max(amount.ticks / _TICKS_PER_STEP, fewest)
        rounds = max(1, amount.sensors / settings.sensors_per_step)
        return round(min(steps, math.sqrt(steps * _USUAL_STEPS)) * math.sqrt(rounds))

    @classmethod
    def final_steps(cls, settings: Settings, amount: Amount, usual: int) -> int:
        """Only one model takes this stage, so it can be long. Nothing stops it early, so little data gets few steps."""
        if settings.steps is not None:
            return usual
        borne = max(amount.ticks // _TICKS_PER_FINAL_STEP, _SHORTEST_TRAINING // 2)
        return min(max(usual, _LONG_FINAL_STEPS), borne * max(1, amount.sensors // settings.sensors_per_step))

    @classmethod
    def numbers_in_row(cls, settings: Settings, inputs: int) -> int:
        return inputs * TOKEN + settings.hidden

    def fit_range(self, newest: Newest, signals: list[str], earlier: SensorModel | None = None) -> None:
        beyond.fit_edges(self, newest, signals)
        beyond.fit_slopes(self, newest)
        if isinstance(earlier, Network):
            beyond.keep_earlier_edges(self, earlier)

    def let_reach(self, sensor: str, truths: np.ndarray) -> None:
        beyond.widen_reach(self, sensor, truths)

    def rate_share(self, done: float) -> float:
        """It falls early and to nothing, since the noise of a high rate sets the floor of a precise sensor."""
        return (1 - done) ** 2

    def perturbed(self, features: Tensor, gains: Tensor, offsets: Tensor) -> Tensor:
        levels = self.settings.patch + len(self.settings.spans)
        return torch.cat([features[..., :levels] * gains + offsets, features[..., levels:]], -1)

    def served(self, sensors: Mapping[str, Exported], inputs: list[str], kept: list[str], ticks: int) -> ServedPass:
        return CompactPass(self, sensors, inputs).eval()

    def memory(self, sensor: str, size: int, warm_up: int, period: int) -> Memory:
        if sensor in self.wiring.ringing:  # after a missed tick, its phase would be wrong
            return Memory(size, 1, warm_up, keeps=0)
        stride = self.settings.stride
        return Memory(size, stride, warm_up, keeps=stride + max(stride, _STATE_KEEPS // period))


def _stride(drive: int, horizon: int) -> int:
    """Longer drives can teach a longer memory, and a longer stride learns it for the same work."""
    wanted = drive / (_HORIZONS_IN_A_DRIVE * horizon)
    return min(_STRIDES, key=lambda stride: abs(math.log(stride / wanted)))
