"""The compact transformer as the vehicle runs it: one tick, from windows to readings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from edgevs.model.base import Exported, ServedPass
from edgevs.model.card import Level, SensorCard
from edgevs.model.compact.network import Network
from edgevs.model.novelty import Novelty, half_width
from edgevs_runtime.ticks.history import PRESENT


class State(NamedTuple):
    """Training sees each token with the state of one stride before. Between steps, that lies between the two kept."""

    older: Tensor  # the units before the last step
    newer: Tensor  # and after it
    youth: Tensor
    started: Tensor  # 1 once it has stepped


class CompactSensor(nn.Module):
    def __init__(self, model: Network, card: SensorCard, level: Level, inputs: list[str]) -> None:
        super().__init__()
        name = card.sensor.signal.name
        uncertainty = level.uncertainty
        assert card.familiar is not None and uncertainty is not None
        self.model, (self._mean, self._deviation) = model, model.unit_of(name)
        self._uncertainty = replace(
            uncertainty, gain=uncertainty.gain * self._deviation
        )  # for spreads in standard deviations
        signals, sensor = model.indices("signal", inputs)[None], model.indices("sensor", [name])[None]
        with torch.no_grad():
            self._own = model.own_weights(signals, sensor).of_first_pass()
        self.novelty = Novelty(card.familiar, model.settings, [card.sensor.inputs.index(n) for n in inputs])
        units = model.settings.state
        self._parts = [units, units, len(model.youth_kept), 1] if name in model.wiring.remembering else []
        self.state_size = sum(self._parts)

    def forward(self, features: Tensor, present: Tensor, kept: Tensor | None, phase: Tensor | None) -> list[Tensor]:
        """From one row: estimate, spread, novelty and any next state."""
        model, own = self.model, self._own
        seen = model.attend(features, present, own)
        token = seen.token
        youth, state, next_state = torch.ones_like(model.youth_kept)[None], None, list[Tensor]()
        if kept is not None and phase is not None:
            state, youth, *next_state = self._step(token, kept, phase)
        if model.cell is not None:
            token = model.cell.recalled(token, model.cell.start(token) if state is None else state)
        value, log_spread = model.read_off(token, youth, seen, own)
        distance = self.novelty(features, present, state)
        spread = half_width(self._uncertainty, log_spread.exp(), distance)
        return [value * self._deviation + self._mean, spread, distance / self._uncertainty.tolerance, *next_state]

    def _step(self, token: Tensor, kept: Tensor, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert self.model.cell is not None
        step = self.model.cell(token, self._own.rates)
        last = State(*kept.split(self._parts, 1))
        before = last.older + phase * (last.newer - last.older)
        share_kept, added = step.recurrence(last.started)
        state = share_kept * before + added
        cold = 1 - last.started
        # The floor keeps it from fading into denormal numbers, which are slow.
        youth = (cold + last.youth * self.model.youth_kept).clamp(min=1e-9)
        stepped = State(older=before + cold * step.start, newer=state, youth=youth, started=torch.ones(1, 1))
        return state, youth, torch.cat(stepped, 1)


class CompactPass(ServedPass):
    signals: Tensor

    def __init__(self, model: Network, exported: Mapping[str, Exported], inputs: list[str]) -> None:
        super().__init__()
        self.scaler = model.scaler
        self.register_buffer("signals", model.indices("signal", inputs))
        sensors = [CompactSensor(model, card, level, inputs) for card, level in exported.values()]
        self.sensors = nn.ModuleList(sensors)
        self._sizes = [sensor.state_size for sensor in sensors]
        self.state_size = sum(self._sizes)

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
