"""What every transformer here has: its variates, the relevance of each input to each sensor, and one interface.

A *pass* estimates one sensor, or several together, from a set of signals.
A *variate* is a signal or a sensor; signals are numbered first. A *pair* is a sensor with a variate that it reads.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from edgevs.data.examples import ExampleSource, Newest
from edgevs.data.splitting import Stretch
from edgevs.model.card import Level, SensorCard
from edgevs.model.scaler import Scaler
from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring
from edgevs_runtime.bundle.manifest import Memory

LITTLE_DATA, MUCH_DATA = 20_000, 50_000  # ticks with a truth
MASKED = -1e4  # finite in FP16
Variate = tuple[str, str]  # "signal" or "sensor", and its name
Exported = tuple[SensorCard, Level]  # a sensor with so many inputs
Model = TypeVar("Model", bound="SensorModel")


class Rows(NamedTuple):
    """Ticks to estimate, for passes with equally many sensors. A block's rows lie a stride apart where they carry."""

    features: Tensor  # (pass, block, step, input, feature), from the scaler
    present: Tensor  # (pass, block, step, input): 0 for an input to be left out
    carries: Tensor  # (pass, block, step): whether a row takes over the state of the step before
    signals: Tensor  # (pass, input): variates
    sensors: Tensor  # (pass, sensor): variates
    before: Tensor | None = None  # the `last` of the blocks that these go on from
    phases: Tensor | None = None  # (pass, block, step): 1 for a step of the state; less for a row between two steps
    told: Tensor | None = None  # (pass, block, step): a correction or NaN. Only where no row of its block is carried


class Estimates(NamedTuple):
    """In standard deviations from each sensor's mean."""

    values: Tensor  # (pass, block, step, sensor, cycle, tick): the last cycles and ticks that the model gives
    log_spreads: Tensor | None = None  # (pass, block, step): of the mean absolute error that the model expects
    states: Tensor | None = None  # (pass, block, step, unit), of a slow state
    told: Tensor | None = None  # (pass, block, step): 1 at a correction, and fading
    last: Tensor | None = None  # (pass, block, ...): all that is carried out of each block


class Amount(NamedTuple):
    """How much data there is."""

    ticks: int  # with a truth, of the typical sensor
    sensors: int
    drive: int  # the ticks of the typical one
    period: int


class Regimen(NamedTuple):
    """The batches that an architecture needs."""

    chain: int = 1  # so many steps go on along the same crops, each from the states of the one before
    is_state_optional: bool = False  # it also trains on single rows, and held-out drives decide for each sensor
    learns_between_steps: bool = False  # crops also hold ticks between two steps of the state
    is_correctable: bool = False  # some crops are told the true value
    burn_in: float = 0.0  # of a horizon: after a crop's cold start, the estimate learns nothing for so long
    rings: bool = False  # every sensor has the fast state
    shares_inputs: bool = False  # each sensor of a pass reads all the inputs of that pass
    frozen_pace: float = 1.0  # of the learning rate, for a sensor that is added to a frozen model


class ServedPass(nn.Module):
    """One tick of a pass, from a window in physical units to readings. The graph is traced from this."""

    state_size = 0  # all zeros is a cold start
    correction_slots: Mapping[str, int] = {}  # by sensor


class SensorModel(nn.Module):
    scaler_type: ClassVar[type[Scaler]]
    regimen: ClassVar[Regimen]
    plain_matrices: ClassVar[tuple[str, ...]] = ()  # shared weights that only look like a matrix
    paces: ClassVar[Mapping[str, float]] = {}  # weights that learn at their own multiple of the rate, with no decay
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
        self.scaler = self.scaler_type(settings, len(self.variates))
        self.relevance = nn.Parameter((torch.arange(len(self.pairs)) > 0).float()[:, None])

    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        """`teacher` (pass, block, step, sensor, cycle, patch) is fed back in place of estimates, where not NaN."""
        raise NotImplementedError

    def estimate_held_out(self, rows: Rows) -> Estimates:
        """As `estimate`, for one long block and with no gradient."""
        return self.estimate(rows)

    def served(self, sensors: Mapping[str, Exported], inputs: list[str], kept: list[str], ticks: int) -> ServedPass:
        """It gives the last `ticks` of each sensor. Its state is that of the level with the `kept` inputs."""
        raise NotImplementedError

    def memory(self, sensor: str, size: int, warm_up: int, period: int) -> Memory:
        """How the vehicle must treat a served state."""
        raise NotImplementedError

    @classmethod
    def sized(cls, settings: Settings, amount: Amount, given: Collection[str], processes: int) -> Settings:
        """With the settings that follow from the data, but for those that the user has `given`."""
        return settings

    @classmethod
    def unsized(cls, settings: Settings) -> Settings:
        """Fit to be sized for other data."""
        return settings

    @classmethod
    def usual_steps(cls, settings: Settings, amount: Amount) -> int:
        raise NotImplementedError

    @classmethod
    def final_steps(cls, settings: Settings, amount: Amount, usual: int) -> int:
        return usual

    @classmethod
    def numbers_in_row(cls, settings: Settings, inputs: int) -> int:
        """Of its tokens, by which its memory grows."""
        raise NotImplementedError

    def affordable_rows(self, usual: int) -> int:
        """On how many a sensor is judged."""
        return usual

    def fit_range(self, newest: Newest, signals: list[str], earlier: "SensorModel | None" = None) -> None:
        """Note where the training of these `signals` and of the sensors ends, and what to do beyond."""

    def let_reach(self, sensor: str, truths: np.ndarray) -> None:
        """For a model that holds its estimate near the range that it has learnt: widen that to these values."""

    def tune_to(self, source: ExampleSource, stretches: Sequence[Stretch]) -> None:
        """Start from weights that suit these drives."""

    def perturbed(self, features: Tensor, gains: Tensor, offsets: Tensor) -> Tensor:
        """The features of inputs that are scaled and shifted, as far as that can be told."""
        return features

    def rate_share(self, done: float) -> float:
        """Of the learning rate, when this share of a stage is done."""
        return 0.03 + 0.97 * (1 + math.cos(math.pi * done)) / 2

    def is_correctable(self, sensor: str) -> bool:
        """A forecast is not: the true value that it could be told lies in the future."""
        return self.regimen.is_correctable and sensor in self.wiring.remembering and not self.settings.lead

    def stride_of(self, sensor: str) -> int:
        return 1 if sensor in self.wiring.ringing else self.settings.stride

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

    def pruned(self: Model, sensors: Collection[str], inputs: list[str]) -> Model:
        kept = {sensor: [name for name in self.wiring.inputs[sensor] if name in inputs] for sensor in sensors}
        return self.rewired(self.wiring.with_inputs(kept))

    def take_weights(self, other: "SensorModel", only: str = "") -> None:
        """The shared weights, and those of the variates and pairs that both have, whose names start with `only`."""
        state = self.state_dict()
        for name, weights in other.state_dict().items():
            if name not in state or not name.startswith(only):  # it may lack a path
                continue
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
        return self.variates if name.endswith("variate") or name.startswith("scaler.") else []
