"""The compact transformer as the vehicle runs it: one tick, from windows to readings."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate

import torch
from torch import Tensor, nn

from edgevs.model.base import Exported, ServedPass
from edgevs.model.card import Level, SensorCard
from edgevs.model.compact.cell import State
from edgevs.model.compact.fast import FastTick
from edgevs.model.compact.layers import Places, Tick
from edgevs.model.compact.network import Network
from edgevs.model.compact.slow import Own, SlowPath
from edgevs.model.novelty import Novelty, half_width
from edgevs_runtime.ticks.history import PRESENT


class SlowTick(nn.Module):
    def __init__(self, path: SlowPath, places: Places, card: SensorCard, deviation: float) -> None:
        super().__init__()
        self.path, self._waits = path, card.correctable is not None and card.correctable.only_when_told
        own = Own(*(weights[0] for weights in path.own_weights(places)))
        self._own = own._replace(gains=own.gains / deviation)  # an innovation comes in the sensor's unit
        self._sizes = State.sizes(path.settings.state, card.correctable is not None)
        self.state_size = 0 if card.warm_up is None else sum(self._sizes)

    def forward(self, features: Tensor, present: Tensor, kept: Tensor | None, phase: Tensor | None) -> Tick:
        last = None if kept is None else State(*kept.split(self._sizes, 1))
        return self.path.tick(features, present, self._own, last, phase, self._waits)


class CompactSensor(nn.Module):
    path: SlowTick | FastTick

    def __init__(self, model: Network, card: SensorCard, level: Level, inputs: list[str]) -> None:
        super().__init__()
        name, uncertainty = card.sensor.signal.name, level.uncertainty
        assert card.familiar is not None and uncertainty is not None
        self._mean, self._deviation = model.unit_of(name)
        self._uncertainty = replace(uncertainty, gain=uncertainty.gain * self._deviation)  # spreads are normalised
        self.novelty = Novelty(card.familiar, model.settings, [card.sensor.inputs.index(n) for n in inputs])
        with torch.no_grad():
            places = model.places(model.indices("signal", inputs)[None], model.indices("sensor", [name])[None])
            if model.fast is not None and card.rings:
                self.path = FastTick(model.fast, model.fast.own_weights(places))
            else:
                assert model.slow is not None
                self.path = SlowTick(model.slow, places, card, self._deviation)

    def forward(self, features: Tensor, present: Tensor, kept: Tensor | None, phase: Tensor | None) -> list[Tensor]:
        """From one row: estimate, spread, novelty and any next state."""
        tick: Tick = self.path(features, present, kept, phase)
        distance = self.novelty(features, present, tick.units)
        spread = half_width(self._uncertainty, tick.log_spread.exp(), distance, tick.told)
        outputs = [tick.value * self._deviation + self._mean, spread, distance / self._uncertainty.tolerance]
        return outputs if tick.next_state is None else [*outputs, tick.next_state]


class CompactPass(ServedPass):
    signals: Tensor

    def __init__(self, model: Network, exported: Mapping[str, Exported], inputs: list[str]) -> None:
        super().__init__()
        self.scaler = model.scaler
        self.register_buffer("signals", model.indices("signal", inputs))
        sensors = [CompactSensor(model, card, level, inputs) for card, level in exported.values()]
        self.sensors = nn.ModuleList(sensors)
        self._sizes = [sensor.path.state_size for sensor in sensors]
        self.state_size = sum(self._sizes)
        ends = zip(exported.items(), accumulate(self._sizes), strict=True)
        self.correction_slots = {name: end - 2 for (name, (card, _)), end in ends if card.correctable}  # see State

    def forward(self, window: Tensor, state: Tensor | None = None, phase: Tensor | None = None) -> tuple[Tensor, ...]:
        features, present = self.scaler(window, self.signals), window[..., PRESENT]
        outputs: list[list[Tensor]] = [[], [], [], []]
        start = 0
        for sensor, size in zip(self.sensors, self._sizes, strict=True):
            kept = state if size else None
            if kept is not None and size < self.state_size:
                kept = kept[:, start : start + size]
            for column, output in zip(outputs, sensor(features, present, kept, phase), strict=False):
                column.append(output)
            start += size
        return tuple(torch.cat(column, 1) if column[1:] else column[0] for column in outputs if column)
