"""What a bundle's manifest.json holds. docs/formats.md describes it."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta

from edgevs_runtime.base.documents import FileName
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.ticks.history import MAX_REACH, Count, Limits, Window

Size = Annotated[float, Meta(ge=0)]


@dataclass(frozen=True)
class Accuracy:
    """Errors on validation data, in the sensor's unit."""

    rmse: Size
    mae: Size
    r2: float
    mean_rmse: Size  # of always giving the training mean
    linear_rmse: Size  # of a linear model on the same inputs
    ticks: int

    @property
    def beats_mean(self) -> bool:
        return self.rmse < 0.95 * self.mean_rmse


@dataclass(frozen=True)
class Interval:
    """Half-widths, measured on validation data."""

    estimates: list[float]  # rising
    half_widths: list[Size]  # at those estimates
    if_silent: list[Size]  # for each input, when its message is missing
    by_missing: list[Size]  # when 1, 2, ... messages are missing


@dataclass(frozen=True)
class Output:
    sensor: str
    rmse: Size
    interval: Interval


@dataclass(frozen=True)
class Memory:
    """The state that a graph carries from one step to the next. All zeros is a cold start."""

    size: Annotated[int, Meta(ge=1, le=1 << 26)]  # numbers
    stride: Count  # it steps at every tick that is a multiple of this
    warm_up: Annotated[int, Meta(ge=0)]  # ticks after a cold start until the estimate is as good as it gets
    keeps: Annotated[int, Meta(ge=0)]  # ticks for which it stays good without a step


@dataclass(frozen=True)
class Graph:
    """One pass of the model. Level 0 is the most accurate; higher ones have fewer inputs."""

    file: FileName
    level: Annotated[int, Meta(ge=0)]
    inputs: list[str]
    outputs: list[Output]
    weights: Literal["fp32", "int8"] = "fp32"
    memory: Memory | None = None
    has_doubt: bool = False  # whether it gives a spread and a novelty with each estimate


@dataclass(frozen=True)
class Input:
    signal: Signal
    limits: Limits


@dataclass(frozen=True)
class Linear:
    """The linear model that errors are shown beside."""

    inputs: list[str]
    weights: list[list[float]]  # (input, feature), on the windows of the inputs that are there
    offset: float


@dataclass(frozen=True)
class Sensor:
    signal: Signal  # the physical one, for comparing where it is still on the bus
    limits: Limits
    truth_age: Annotated[int, Meta(ge=0)]  # ticks for which a physical value counts as the truth
    mean: float
    inputs: list[str]
    validation: Accuracy
    linear: Linear


@dataclass(frozen=True)
class Manifest:
    period_us: Annotated[int, Meta(ge=100, le=10**14)]
    lead: Annotated[int, Meta(ge=0, le=MAX_REACH)]
    window: Window
    coverage: Annotated[float, Meta(gt=0, lt=1)]
    sensors: dict[str, Sensor]
    inputs: dict[str, Input]
    graphs: list[Graph]
    checksums: dict[FileName, str]
    missing: list[float] = field(default_factory=list)  # numbers that mean no value in a table
    trained_on: list[str] = field(default_factory=list)  # fingerprints of the files
    vehicle_ids: list[int] = field(default_factory=list)  # every id of the databases and the training logs

    @property
    def signals(self) -> list[Signal]:
        """The inputs, then the physical sensors."""
        return [entry.signal for entry in self.inputs.values()] + [entry.signal for entry in self.sensors.values()]

    def __post_init__(self) -> None:
        served = sorted(output.sensor for graph in self.graphs if graph.level == 0 for output in graph.outputs)
        if not self.sensors or served != sorted(self.sensors):
            raise ValueError("its sensors and its graphs differ")
        named = {name: entry.signal.name for name, entry in self.inputs.items()}
        if any(key != name for key, name in (named | {n: s.signal.name for n, s in self.sensors.items()}).items()):
            raise ValueError("a signal is listed under another's name")
        for sensor in self.sensors.values():
            shape = [len(row) for row in sensor.linear.weights]
            if shape != [self.window.features] * len(sensor.linear.inputs) or not set(sensor.linear.inputs) <= set(
                named
            ):
                raise ValueError(f"the linear model of {sensor.signal.name} does not fit its inputs")
        for graph in self.graphs:
            intervals = [output.interval for output in graph.outputs]
            if not (
                graph.inputs
                and set(graph.inputs) <= set(named)
                and all(output.sensor in self.sensors for output in graph.outputs)
                and all(len(i.estimates) == len(i.half_widths) > 0 for i in intervals)
                and all(len(i.if_silent) == len(graph.inputs) and i.by_missing for i in intervals)
            ):
                raise ValueError(f"the entry of {graph.file} does not fit the inputs and sensors")
