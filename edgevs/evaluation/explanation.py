"""What a model has learnt and what it is worth. All of it was measured in training, so this needs no torch."""

from dataclasses import asdict, dataclass

from edgevs.model.card import Card, Leak, SensorCard, Silence
from edgevs_runtime.bundle.manifest import Accuracy
from edgevs_runtime.bus.frames import SECOND


@dataclass(frozen=True)
class InputExplanation:
    name: str
    relevance: float  # 1 for the best candidate
    unit: str
    message: str
    ecu: str
    as_rate: bool  # an ever-growing signal, of which only the rate of change is used


@dataclass(frozen=True)
class SensorExplanation:
    unit: str
    validation: Accuracy
    beats_mean: bool
    inputs: list[InputExplanation]
    runners_up: dict[str, float]  # candidates that are no inputs, and their relevance
    rmse_by_inputs: dict[int, float]
    silences: list[Silence]
    leaks: list[Leak]
    together_with: list[str]


@dataclass(frozen=True)
class Explanation:
    sensors: dict[str, SensorExplanation]
    period: float
    lead: int
    parameters: int
    validated_on: str

    def as_dict(self) -> dict[str, object]:
        return asdict(self)


def explanation_of(card: Card) -> Explanation:
    sensors = {name: _sensor(card, name, own) for name, own in card.sensors.items()}
    return Explanation(sensors, card.period_us / SECOND, card.settings.lead, card.parameters, card.validated_on)


def _sensor(card: Card, name: str, own: SensorCard) -> SensorExplanation:
    sensor = own.sensor
    inputs = [
        InputExplanation(
            n, own.relevance[n], entry.signal.unit, entry.signal.message, entry.signal.ecu, entry.limits.as_rate
        )
        for n in sensor.inputs
        for entry in [card.inputs[n]]
    ]
    return SensorExplanation(
        sensor.signal.unit, sensor.validation, sensor.validation.beats_mean, inputs,
        {n: relevance for n, relevance in own.relevance.items() if n not in sensor.inputs},
        {level.inputs: level.rmse for level in own.levels}, own.silences, own.leaks,
        [other for other in card.wiring.pass_of(name) if other != name],
    )  # fmt: skip


def useless_sensor_warning(name: str, accuracy: Accuracy, unit: str) -> str:
    return (
        f"{name} is no better than its mean on validation (error {accuracy.rmse:.3g} against "
        f"{f'{accuracy.mean_rmse:.3g} {unit}'.strip()}). Do not rely on it; add drives, or signals that bear on it"
    )


def warnings_about(name: str, sensor: SensorExplanation) -> list[str]:
    """A line for each kind of leak, and one if the sensor is of no use."""
    lines = [] if sensor.beats_mean else [useless_sensor_warning(name, sensor.validation, sensor.unit)]
    for kind in dict.fromkeys(leak.kind for leak in sensor.leaks):
        leaks = [leak for leak in sensor.leaks if leak.kind == kind]
        options = " ".join(dict.fromkeys(leak.exclude for leak in leaks))
        others = f", as {'does' if kind != 'near-copy' else 'is'} {' and '.join(leak.input for leak in leaks[1:])}" * (
            len(leaks) > 1
        )
        unless = "To do without" if kind == "identifies the drive" else "If that goes with the physical sensor"
        lines.append(f"{name}: the input {leaks[0].input} {leaks[0].detail}{others}. {unless}, add {options}")
    return lines
