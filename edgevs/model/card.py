"""A trained model on disk: model.json says what it is, and safetensors files hold its numbers."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from edgevs.model.budget import Budget
from edgevs.model.earlier_releases import upgraded_card
from edgevs.model.settings import Architecture, Settings
from edgevs.model.wiring import Wiring
from edgevs_runtime.base import documents
from edgevs_runtime.base.atomic import check_replaceable, new_folder
from edgevs_runtime.base.documents import FileName
from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bundle.manifest import Input, Interval, Sensor
from edgevs_runtime.bundle.provenance import Training, lineage
from edgevs_runtime.bundle.spec import Spec
from edgevs_runtime.bus.signals import find_signal

KIND, VERSION = "edgevs model", 3
CARD, WEIGHTS, WINDOWS, CURVES = "model.json", "weights.safetensors", "windows.safetensors", "curves.csv"
REMEDY = "Copy the model again, or make it with: edgevs train"


@dataclass(frozen=True)
class Familiar:
    """The box that training filled, along each input and along what it adds to the inputs before it.

    A side is `inputs @ directions + offsets`, and lies between -1 and 1 within the box. So does a unit of the state,
    as `(state - state_center) / state_reach`.
    """

    directions: list[list[float]]  # (2 summaries of each input, 4 sides of each input)
    offsets: list[float]
    state_center: list[float]
    state_reach: list[float]


@dataclass(frozen=True)
class Uncertainty:
    """From the error that the model expects to a half-width, as measured on held-out drives."""

    gain: float
    floor: float  # in the sensor's unit
    growth: float  # of the half-width, with the distance from what is familiar
    tolerance: float  # the distance from which a reading is out of range
    when_told: Annotated[float, msgspec.Meta(gt=0)] = 1.0  # a further factor, just after a correction


@dataclass(frozen=True)
class Correctable:
    """What a correction does to a sensor's state. Times are in ticks."""

    warm_up: int  # that it still needs after one
    lasts: int  # the time constant with which the effect fades
    only_when_told: bool = False  # the state does not pay from a cold start, so it waits for a correction


@dataclass(frozen=True)
class Level:
    """A sensor with only the first so many of its inputs."""

    inputs: int
    rmse: float
    mae: float
    interval: Interval
    uncertainty: Uncertainty | None = None


@dataclass(frozen=True)
class Silence:
    """The validation error when a message or an ECU sends nothing; None where no input is left."""

    kind: Literal["message", "ecu"]
    name: str
    inputs: int
    rmse: float | None


@dataclass(frozen=True)
class Leak:
    kind: Literal["near-copy", "same message", "identifies the drive"]
    input: str
    detail: str
    exclude: str  # the option that keeps it out
    is_advised: bool = True  # False where doing without the input was measured to do harm


Way = Literal["parent", "offset and gain", "tuning"]


@dataclass(frozen=True)
class Adaptation:
    """The errors of each way to adapt a sensor, on drives that were held out in turn."""

    kept: Way
    rmse: dict[Way, float]
    rmse_by_part: dict[Way, list[float]]  # for each drive, or block of time, that was held out


@dataclass(frozen=True)
class SensorCard:
    sensor: Sensor
    relevance: dict[str, float]  # of its inputs and the next best candidates; 1 for the first
    levels: list[Level]  # with 1, 2, ... inputs
    silences: list[Silence]
    leaks: list[Leak]
    warm_up: int | None = None  # ticks that its state needs after a cold start; None if it carries none
    familiar: Familiar | None = None
    advice: list[str] = field(default_factory=list)
    correctable: Correctable | None = None
    rings: bool = False  # its state is the fast one, which steps at every tick
    adaptation: Adaptation | None = None


@dataclass(frozen=True)
class Card:
    architecture: Architecture
    settings: Settings
    period_us: int
    sensors: dict[str, SensorCard]
    inputs: dict[str, Input]
    together: list[list[str]]
    validated_on: str
    parameters: int
    missing: list[float] = field(default_factory=list)
    trained_on: list[str] = field(default_factory=list)
    vehicle_ids: list[int] = field(default_factory=list)
    checksums: dict[FileName, str] = field(default_factory=dict)
    hints: Hints | None = None  # what the user said of the training files; None in a model of release 1.0
    budget: Budget | None = None
    spec: Spec | None = None
    trainings: list[Training] = field(default_factory=list)  # its own, then those of the models that it came from
    checksum: str = field(default="", compare=False)  # of model.json, once it has been read from there

    def __post_init__(self) -> None:
        for name, card in self.sensors.items():
            inputs = card.sensor.inputs
            if not inputs or not set(inputs) <= set(self.inputs) & set(card.relevance) or not card.levels:
                raise ValueError(f"the inputs of {name} are not all described")
            has_uncertainty = card.familiar is not None and all(level.uncertainty for level in card.levels)
            has_stray_state = card.warm_up is not None and not (self.settings.has_state or card.rings)
            has_stray_state |= card.warm_up is None and (card.rings or card.correctable is not None)
            if has_uncertainty != (self.architecture == "compact") or has_stray_state:
                raise ValueError(f"the entry of {name} does not fit the settings")
        if not self.sensors or any(name not in self.sensors for group in self.together for name in group):
            raise ValueError("its sensors are not all described")

    @property
    def lineage(self) -> list[Training]:
        return lineage(self.trainings, self.checksum)

    @property
    def wiring(self) -> Wiring:
        inputs = {name: card.sensor.inputs for name, card in self.sensors.items()}
        remembering = [name for name, card in self.sensors.items() if card.warm_up is not None]
        waiting = [name for name, card in self.sensors.items() if card.correctable and card.correctable.only_when_told]
        ringing = [name for name, card in self.sensors.items() if card.rings]
        return Wiring(inputs, self.together, remembering, waiting, ringing)

    def sensor_name(self, name: str, where: object) -> str:
        return find_signal(name, [card.sensor.signal for card in self.sensors.values()], str(where), "sensor").name


def read_card(path: str | Path) -> Card:
    if not Path(path).is_dir():
        raise EdgevsError(f"there is no model at {path}. Name it with --model, or make it with: edgevs train")
    fields = documents.read_document(Path(path, CARD), KIND, VERSION, dict[str, Any], REMEDY)
    try:
        return msgspec.convert(upgraded_card(fields), Card)
    except (msgspec.MsgspecError, KeyError, TypeError, AttributeError) as error:
        raise EdgevsError(f"{Path(path, CARD)} is damaged: {first_line(error)}. {REMEDY}") from error


def _our_files(folder: Path) -> set[str]:
    return documents.files_listed_in(folder / CARD, KIND)


def check_model_folder(path: Path) -> None:
    check_replaceable(path, _our_files)


def write_model(path: Path, card: Card, files: dict[str, bytes]) -> None:
    with new_folder(path, _our_files) as folder:
        for name, content in files.items():
            (folder / name).write_bytes(content)
        checksums = {name: documents.checksum(content) for name, content in files.items()}
        documents.write_document(folder / CARD, KIND, VERSION, replace(card, checksums=checksums))
