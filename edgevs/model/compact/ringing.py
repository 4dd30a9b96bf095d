"""How the sensors that ring are trained: on every tick, and so apart from the others. The weights are then joined."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from edgevs.data.examples import ExampleSource
from edgevs.data.limits import spread_out
from edgevs.data.splitting import Stretch
from edgevs.model.base import Amount, Regimen
from edgevs.model.compact import CompactTransformer
from edgevs.model.settings import Settings

_LITTLE_DATA = 5000  # ticks
_LITTLE_HORIZON, _HORIZON, _LITTLE_BLOCKS, _BLOCKS = 128, 256, 4, 8
_RATE, _LITTLE_DECAY, _DECAY = 0.02, 0.1, 0.01
_FEWEST_STEPS, _MOST_STEPS, _TICKS_PER_STEP = 500, 2500, 30
_FALLING_SHARE = 0.75  # of a stage, in which the rate falls
_FINAL_STEPS = 1.5  # times the main stage's
_SPECTRUM_TICKS, _HORIZONS_IN_A_SEGMENT = 200_000, 8


class RingingTransformer(CompactTransformer):
    regimen = Regimen(chain=4, burn_in=0.25, rings=True)

    @classmethod
    def sized(cls, settings: Settings, amount: Amount, given: Collection[str], processes: int) -> Settings:
        """From those of the other sensors. Only what leaves the shapes of the weights alone can differ."""
        is_little = amount.ticks < _LITTLE_DATA
        horizon, blocks = (_LITTLE_HORIZON, _LITTLE_BLOCKS) if is_little else (_HORIZON, _BLOCKS)
        blocks = max(blocks, max(_LITTLE_BLOCKS, processes) * min(amount.sensors, settings.sensors_per_step))
        sizes: dict[str, Any] = {"learning_rate": _RATE, "weight_decay": _LITTLE_DECAY if is_little else _DECAY}
        sizes["folds"] = settings.folds if is_little else 1
        settings = replace(settings, **{name: size for name, size in sizes.items() if name not in given})
        return replace(settings, stride=1, horizon=horizon, batch=blocks * horizon)

    @classmethod
    def usual_steps(cls, settings: Settings, amount: Amount) -> int:
        return int(np.clip(amount.ticks / _TICKS_PER_STEP, _FEWEST_STEPS, _MOST_STEPS))

    @classmethod
    def final_steps(cls, settings: Settings, amount: Amount, usual: int) -> int:
        return round(_FINAL_STEPS * (settings.steps or cls.usual_steps(settings, amount)))

    def rate_share(self, done: float) -> float:
        """It stays high for long: resonators have far to go, and little noise to fit."""
        return min(1.0, (1 - done) / _FALLING_SHARE)

    def tune_to(self, source: ExampleSource, stretches: Sequence[Stretch]) -> None:
        assert self.fast is not None
        length = _HORIZONS_IN_A_SEGMENT * self.settings.horizon
        power = np.zeros((length // 2, len(source.sensors)))
        for stretch in spread_out(stretches, _SPECTRUM_TICKS):
            for piece in stretch.cut(length):
                truths = source.truths(piece)[-len(piece) :].astype(float)
                known = ~np.isnan(truths)
                centered = np.where(known, truths - np.nansum(truths, 0) / np.maximum(known.sum(0), 1), 0)
                power += np.abs(np.fft.rfft(centered * np.hanning(len(piece))[:, None], length, axis=0)[1:]) ** 2
        for name, own in zip(source.sensors, power.T, strict=True):
            self.fast.tune_to(self.wiring.sensors.index(name), own + 1e-30)
