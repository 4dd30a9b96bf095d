"""The default model: a transformer in which only the sensor's token attends, and carries a state through time.

A learned relevance says how much each input counts for each sensor. From there, most sensors take the slow path, and
those that ring the fast one. The layers of a path are shared by all its sensors.
"""

import torch
from torch import Tensor
from torch.nn import functional

from edgevs.model.base import MASKED, Estimates, Rows, SensorModel
from edgevs.model.compact.fast import FastPath
from edgevs.model.compact.features import CompactScaler
from edgevs.model.compact.layers import Places
from edgevs.model.compact.slow import SlowPath
from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring

_FULL_SLOPE = 0.1  # of the best relevance. An input with less has its slopes cut in proportion
# Time constants are logarithms, and have far to go.
_PACES = {"slow.rates": 5.0, "slow.told_gains": 3.0, "fast.rates": 1.0, "fast.log_times": 1.0, "fast.log_angles": 0.3}
_SLOW_TABLES = (
    "queries",
    "prototypes",
    "rates",
    "readouts",
    "spread_readouts",
    "told_gains",
    "told_rates",
    "told_spread",
)
_FAST_TABLES = ("prototypes", "log_times", "log_angles", "rates", "readouts", "spread_readouts")


class Network(SensorModel):
    scaler: CompactScaler
    scaler_type = CompactScaler
    plain_matrices = ("slow.values",)
    paces = _PACES
    sensor_tables = (*(f"slow.{name}" for name in _SLOW_TABLES), *(f"fast.{name}" for name in _FAST_TABLES))
    slopes: Tensor

    def __init__(self, settings: Settings, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        sensors, pairs = len(wiring.sensors), len(self.pairs)
        has_slow = len(wiring.ringing) < sensors
        self.slow = SlowPath(settings, self.scaler.features, len(self.variates), sensors, pairs) if has_slow else None
        self.fast = FastPath(settings, sensors, pairs) if wiring.ringing else None
        self.register_buffer("slopes", torch.zeros(pairs, 2))
        own_values = ["slow.values"] if settings.input_gains else []
        self.pair_tables = ("relevance", "slopes", "slow.input_spread", "fast.values", *own_values)

    def pass_of(self, sensor: str) -> list[str]:
        return [sensor]  # sensors that are together share a graph, but no token

    def estimate(self, rows: Rows, teacher: Tensor | None = None) -> Estimates:
        """All its passes take the same path."""
        places = self.places(rows.signals, rows.sensors)
        if self.fast is not None and self.wiring.sensors[int(places.sensors[0])] in self.wiring.ringing:
            return self.fast.over_time(rows, self.fast.own_weights(places))
        assert self.slow is not None
        return self.slow.over_time(rows, self.slow.own_weights(places))

    def places(self, signals: Tensor, sensors: Tensor) -> Places:
        """`signals` (pass, input) and `sensors` (pass, 1) hold variates."""
        numbers = sensors - self.first_sensor
        pairs, relevance = self.pair[numbers, signals], self._relevance_of(numbers[:, 0])
        shares = relevance.detach().softmax(1)
        say = (shares / (_FULL_SLOPE * shares.amax(1, keepdim=True))).clamp(max=1).gather(1, signals)
        slopes, bounds = self.slopes[pairs] * say[..., None], self.scaler.edges[sensors]
        return Places(numbers, signals, pairs, relevance.gather(1, signals), shares.gather(1, signals), slopes, bounds)

    def _relevance_of(self, numbers: Tensor) -> Tensor:
        """(sensor, signal): the row of r rᵀ for each of these sensors' tokens."""
        inputs, own = self.pair[numbers, : self.first_sensor], self.pair[numbers, numbers + self.first_sensor]
        return (self.relevance[own] * functional.embedding(inputs, self.relevance)[..., 0]).where(inputs > 0, MASKED)

    def penalty(self) -> Tensor:
        """The sum of the roots of a sensor's shares of attention: 1 if one input has all, more as they spread."""
        scores = self._relevance_of(torch.arange(len(self.pair), device=self.device))
        return (scores.log_softmax(1) / 2).exp().sum(1)
