"""What a model has learnt and what it is worth. All of it was measured in training, so this needs no torch."""

from dataclasses import asdict, dataclass, field

from edgevs.evaluation.origin import Origin, origin_of
from edgevs.evaluation.parking import describe_parking
from edgevs.model.budget import Budget
from edgevs.model.card import Adaptation, Card, Leak, SensorCard, Silence
from edgevs_runtime.bundle.manifest import Accuracy
from edgevs_runtime.bus.by_name import ByName
from edgevs_runtime.bus.frames import SECOND


@dataclass(frozen=True)
class InputExplanation:
    name: str
    relevance: float  # 1 for the best candidate
    unit: str
    message: str
    ecu: str
    as_rate: bool  # an ever-growing signal, of which only the rate of change is used
    formula: str = ""  # of a derived signal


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
    warm_up: float | None  # seconds that its state needs after a cold start; None if it carries none
    advice: list[str]  # why its figures are in doubt, and what to record next
    classes: dict[float, str] = field(default_factory=dict)  # each one's name, if it is a class
    parking: str = ""  # what was learnt of how it changes while the vehicle is off
    adaptation: Adaptation | None = None


@dataclass(frozen=True)
class Explanation:
    sensors: dict[str, SensorExplanation]
    period: float
    lead: int
    parameters: int
    validated_on: str
    origin: Origin | None = None
    budget: Budget | None = None  # of flash, and what it cost

    def as_dict(self) -> dict[str, object]:
        return asdict(self)


def explanation_of(card: Card) -> Explanation:
    sensors = {name: _sensor(card, name, own) for name, own in card.sensors.items()}
    period = card.period_us / SECOND
    return Explanation(
        ByName(sensors), period, card.settings.lead, card.parameters, card.validated_on, origin_of(card), card.budget
    )


def _input(card: Card, name: str, relevance: float) -> InputExplanation:
    entry = card.inputs[name]
    signal = entry.signal
    as_rate = entry.limits.as_rate
    return InputExplanation(name, relevance, signal.unit, signal.message, signal.ecu, as_rate, entry.formula)


def _sensor(card: Card, name: str, own: SensorCard) -> SensorExplanation:
    sensor = own.sensor
    return SensorExplanation(
        unit=sensor.signal.unit,
        validation=sensor.validation,
        beats_mean=sensor.validation.beats_mean,
        inputs=[_input(card, signal, own.relevance[signal]) for signal in sensor.inputs],
        runners_up={signal: relevance for signal, relevance in own.relevance.items() if signal not in sensor.inputs},
        rmse_by_inputs={level.inputs: level.rmse for level in own.levels},
        silences=own.silences,
        leaks=own.leaks,
        together_with=[other for other in card.wiring.pass_of(name) if other != name],
        warm_up=None if own.warm_up is None else own.warm_up * card.period_us / SECOND,
        advice=own.advice,
        adaptation=own.adaptation,
        parking=describe_parking(sensor, card.period_us) if sensor.parking else "",
        classes={value: sensor.classes.name_of(value) for value in sensor.classes.values} if sensor.classes else {},
    )


def useless_sensor_warning(name: str, accuracy: Accuracy, unit: str) -> str:
    return (
        f"{name} is no better than its mean on validation (error {accuracy.rmse:.3g} against "
        f"{f'{accuracy.mean_rmse:.3g} {unit}'.strip()}). Do not rely on it: its readings are never ok"
    )


def warnings_about(name: str, sensor: SensorExplanation) -> list[str]:
    """A line if the sensor is of no use, one for each kind of leak, and one with the advice."""
    lines = [] if sensor.beats_mean else [useless_sensor_warning(name, sensor.validation, sensor.unit)]
    for kind in dict.fromkeys((leak.kind, leak.is_advised) for leak in sensor.leaks):
        lines.append(_about_leaks(name, [leak for leak in sensor.leaks if (leak.kind, leak.is_advised) == kind]))
    if sensor.advice:
        lines.append(f"{name}: {' '.join(sensor.advice)}")
    return lines


def _about_leaks(name: str, leaks: list[Leak]) -> str:
    """Of one kind."""
    first, *others = leaks
    finding = f"{name}: the input {first.input} {first.detail}"
    if others:
        singular, plural = ("is", "are") if first.kind == "near-copy" else ("does", "do")
        verb = plural if others[1:] else singular
        finding += f", as {verb} {' and '.join(leak.input for leak in others)}"
    if not first.is_advised:
        return f"{finding}. Held-out drives were worse without, so record drives that cover its whole range"
    unless = "To do without" if first.kind == "identifies the drive" else "If that goes with the physical sensor"
    return f"{finding}. {unless}, add {' '.join(dict.fromkeys(leak.exclude for leak in leaks))}"
