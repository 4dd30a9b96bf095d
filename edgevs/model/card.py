"""A trained model on disk: model.json says what it is, and safetensors files hold its numbers."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from edgevs.model.settings import Settings
from edgevs.model.wiring import Wiring
from edgevs_runtime.base import documents
from edgevs_runtime.base.atomic import check_replaceable, new_folder
from edgevs_runtime.base.documents import FileName
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bundle.manifest import Input, Interval, Sensor
from edgevs_runtime.bus.signals import find_signal

KIND, VERSION = "edgevs model", 1
CARD, WEIGHTS, WINDOWS, CURVES = "model.json", "weights.safetensors", "windows.safetensors", "curves.csv"
REMEDY = "Copy the model again, or make it with: edgevs train"


@dataclass(frozen=True)
class Level:
    """A sensor with only the first so many of its inputs."""

    inputs: int
    rmse: float
    mae: float
    interval: Interval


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


@dataclass(frozen=True)
class SensorCard:
    sensor: Sensor
    relevance: dict[str, float]  # of its inputs and the next best candidates; 1 for the first
    levels: list[Level]  # with 1, 2, ... inputs
    silences: list[Silence]
    leaks: list[Leak]


@dataclass(frozen=True)
class Card:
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

    def __post_init__(self) -> None:
        for name, card in self.sensors.items():
            inputs = card.sensor.inputs
            if not inputs or not set(inputs) <= set(self.inputs) & set(card.relevance) or not card.levels:
                raise ValueError(f"the inputs of {name} are not all described")
        if not self.sensors or any(name not in self.sensors for group in self.together for name in group):
            raise ValueError("its sensors are not all described")

    @property
    def wiring(self) -> Wiring:
        return Wiring({name: card.sensor.inputs for name, card in self.sensors.items()}, self.together)

    def sensor_name(self, name: str, where: object) -> str:
        return find_signal(name, [card.sensor.signal for card in self.sensors.values()], str(where), "sensor").name


def read_card(path: str | Path) -> Card:
    if not Path(path).is_dir():
        raise EdgevsError(f"there is no model at {path}. Name it with --model, or make it with: edgevs train")
    return documents.read_document(Path(path, CARD), KIND, VERSION, Card, REMEDY)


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
