"""What every transformer here has: its variates, the relevance of each input to each sensor, and one interface.

A *pass* estimates one sensor, or several together, from a set of signals.
A *variate* is a signal or a sensor; signals are numbered first. A *pair* is a sensor with a variate that it reads.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from edgevs.model.scaler import Scaler
from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring

MASKED = -1e4  # finite in FP16
Variate = tuple[str, str]  # "signal" or "sensor", and its name
Model = TypeVar("Model", bound="SensorModel")


class Rows(NamedTuple):
    """Ticks to estimate, for passes with equally many sensors. A block's rows lie a stride apart where they carry."""

    features: Tensor  # (pass, block, step, input, feature), from the scaler
    present: Tensor  # (pass, block, step, input): 0 for an input to be left out
    carries: Tensor  # (pass, block, step): whether a row takes over the state of the step before
    signals: Tensor  # (pass, input): variates
    sensors: Tensor  # (pass, sensor): variates
    before: Tensor | None = None  # (pass, block, unit): the state that a block's first row takes over, if it carries
    phases: Tensor | None = None  # (pass, block, step): 1 for a step of the state; less for a row between two steps


class Estimates(NamedTuple):
    """In standard deviations from each sensor's mean."""

    values: Tensor  # (pass, block, step, sensor, cycle, tick): the last cycles and ticks that the model gives
    log_spreads: Tensor | None = None  # (pass, block, step): of the mean absolute error that the model expects
    states: Tensor | None = None  # (pass, block, step, unit)


class SensorModel(nn.Module):
    pair: Tensor
    pair_tables: tuple[str, ...] = ("relevance",)  # the weights with a row for each pair
    sensor_tables: tuple[str, ...] = ()  # and for each sensor

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__()
        self.settings, self.wiring = settings, wiring
        self.variates = [("signal", name) for name in wiring.signals] + [("sensor", name) for name in wiring.sensors]
        self.index = {variate: index for index, variate in enumerate(self.variates)}
        self.first_sensor = len(self.variates) - len(wiring.sensors)
        self.pairs: list[tuple[str, Variate]] = [("", ("", ""))]  # row 0 is for no such pair
        for sensor, names in wiring.inputs.items():
            peers = wiring.sensors if settings.shared_pass else wiring.pass_of(sensor)
            self.pairs += [(sensor, ("signal", name)) for name in names]
            self.pairs += [(sensor, ("sensor", name)) for name in peers]
        pair = torch.zeros(len(wiring.sensors), len(self.variates), dtype=torch.long)
        places = [(self.index["sensor", sensor], self.index[variate]) for sensor, variate in self.pairs[1:]]
        sensors, variates = torch.tensor(places).T
        pair[sensors - self.first_sensor, variates] = torch.arange(1, len(self.pairs))
        self.register_buffer("pair", pair, persistent=False)
        self.scaler = Scaler(settings, len(self.variates))
        self.relevance = nn.Parameter((torch.arange(len(self.pairs)) > 0).float()[:, None])

    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        """`teacher` (pass, block, step, sensor, cycle, patch) is fed back in place of estimates, where not NaN."""
        raise NotImplementedError

    def pass_of(self, sensor: str) -> list[str]:
        """The sensors that `estimate` must be given with this one."""
        return self.wiring.pass_of(sensor)

    def penalty(self) -> Tensor:
        """(sensor,): what is added to the loss while relevance is learnt, so that few inputs get it."""
        return self.relevance.new_zeros(len(self.pair))

    @property
    def device(self) -> torch.device:
        return self.pair.device

    def indices(self, kind: str, names: list[str]) -> Tensor:
        return torch.tensor([self.index[kind, name] for name in names], device=self.device)

    def unit_of(self, sensor: str) -> tuple[float, float]:
        """Its mean and standard deviation in training."""
        index = self.index["sensor", sensor]
        return float(self.scaler.center[index]), float(self.scaler.scale[index])

    def attention_to_inputs(self, sensor: str) -> list[float]:
        """r rᵀ is the same for -r, so an input counts by what its bias from the sensor's token does to attention."""
        own = self.index["sensor", sensor]
        relevance = self.relevance.detach()[self.pair[own - self.first_sensor], 0]
        inputs = relevance[self.indices("signal", self.wiring.inputs[sensor])]
        return (relevance[own] * inputs).double().softmax(0).tolist()

    def rewired(self: Model, wiring: Wiring) -> Model:
        """A copy with other inputs or sensors."""
        with torch.random.fork_rng([]):
            torch.manual_seed(self.settings.seed)
            model = type(self)(self.settings, wiring).to(self.device)
        model.take_weights(self)
        return model.train(self.training)

    def take_weights(self, other: "SensorModel") -> None:
        """The shared weights, and those of the variates and pairs that both have."""
        state = self.state_dict()
        for name, weights in other.state_dict().items():
            if rows := self.rows_of(name):
                theirs = {key: row for row, key in enumerate(other.rows_of(name))}
                kept = [row for row, key in enumerate(rows) if key in theirs]
                state[name][kept] = weights[[theirs[rows[row]] for row in kept]]
            else:
                state[name].copy_(weights)

    def rows_of(self, name: str) -> list:
        """What each row of a table of weights belongs to; empty for the weights that all share."""
        if name in self.pair_tables:
            return self.pairs
        if name in self.sensor_tables:
            return self.wiring.sensors
        return self.variates if name.startswith(("variate", "scaler.")) else []
