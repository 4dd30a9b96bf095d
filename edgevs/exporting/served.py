"""A pass as the vehicle runs it: one tick, from windows to readings. The graph is traced from this."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from edgevs.exporting.streamed import StreamedPass
from edgevs.model.base import SensorModel
from edgevs.model.card import Doubt, SensorCard
from edgevs.model.compact import CompactTransformer
from edgevs.model.doubt import Strangeness, half_width
from edgevs.model.streaming import StreamingTransformer
from edgevs.model.transformer import Pass, Transformer
from edgevs_runtime.bundle.folder import Checks
from edgevs_runtime.engines.checking import LAST_PHASE
from edgevs_runtime.ticks.history import PRESENT


class CompactSensor(nn.Module):
    """Its state is that of the last two steps, its youth, and 1 once it has started.

    Training sees each token with the state of one stride before. Between steps, that state lies between the two kept.
    """

    def __init__(self, model: CompactTransformer, card: SensorCard, inputs: list[str], doubt: Doubt) -> None:
        super().__init__()
        name = card.sensor.signal.name
        assert card.familiar is not None
        self.model, (self._mean, self._deviation) = model, model.unit_of(name)
        self._doubt = replace(doubt, gain=doubt.gain * self._deviation)  # for spreads in standard deviations
        signals, sensor = model.indices("signal", inputs)[None], model.indices("sensor", [name])[None]
        with torch.no_grad():
            self._own = model.own_weights(signals, sensor).of_first_pass()
        self.strangeness = Strangeness(card.familiar, model.settings, [card.sensor.inputs.index(n) for n in inputs])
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
        distance = self.strangeness(features, present, state)
        spread = half_width(self._doubt, log_spread.exp(), distance)
        return [value * self._deviation + self._mean, spread, distance / self._doubt.tolerance, *next_state]

    def _step(self, token: Tensor, kept: Tensor, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        assert self.model.cell is not None
        step = self.model.cell(token, self._own.rates)
        older, newer, youth_before, started = kept.split(self._parts, 1)
        cold = 1 - started
        before = (older + phase * (newer - older)).addmm(cold, step.start)
        state = before.addmm(started, step.rate * (step.target - before))
        # The floor keeps it from fading into denormal numbers, which are slow.
        youth = (cold + youth_before * self.model.youth_kept).clamp(min=1e-9)
        return state, youth, torch.cat([before, state, youth, torch.ones(1, 1)], 1)


class CompactPass(nn.Module):
    signals: Tensor

    def __init__(
        self, model: CompactTransformer, cards: Mapping[str, SensorCard], inputs: list[str], doubts: list[Doubt]
    ) -> None:
        super().__init__()
        self.scaler = model.scaler
        self.register_buffer("signals", model.indices("signal", inputs))
        sensors = [
            CompactSensor(model, card, inputs, doubt) for card, doubt in zip(cards.values(), doubts, strict=True)
        ]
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


def served_pass(
    model: SensorModel,
    cards: Mapping[str, SensorCard],
    inputs: list[str],
    doubts: list[Doubt | None],
    kept_inputs: list[str] | None = None,
    ticks: int = 1,
) -> tuple[nn.Module, int]:
    """For the sensors of `cards`, with the size of its state. The full transformer can give several `ticks` of each."""
    if isinstance(model, CompactTransformer):
        served = CompactPass(model, cards, inputs, [doubt for doubt in doubts if doubt is not None])
        return served.eval(), served.state_size
    assert isinstance(model, Transformer)
    own_inputs = {sensor: [name for name in model.wiring.inputs[sensor] if name in inputs] for sensor in cards}
    pruned = model.rewired(model.wiring.with_inputs(own_inputs))
    if isinstance(pruned, StreamingTransformer):
        streamed = StreamedPass(pruned, list(cards), inputs, kept_inputs, ticks)
        return streamed.eval(), streamed.state_size
    return Pass(pruned, list(cards), inputs, ticks).eval(), 0


@torch.no_grad()
def checks_of(served: nn.Module, state_size: int, windows: np.ndarray) -> Checks:
    """What the trained model gives for the sequence of the self-check."""
    state, results = torch.zeros(1, state_size), []
    for row, window in enumerate(torch.from_numpy(windows)):
        if state_size:
            phase = torch.full((1, 1), LAST_PHASE if row == len(windows) - 1 else 1.0)
            *outputs, state = served(window[None], state, phase)
        else:
            outputs = served(window[None])
        results.append([outputs] if isinstance(outputs, Tensor) else outputs)
    return Checks(windows, *(torch.cat(column).numpy() for column in zip(*results, strict=True)))
