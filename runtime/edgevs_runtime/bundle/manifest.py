"""What a bundle's manifest.json holds. docs/formats.md describes it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta

from edgevs_runtime.base.documents import FileName
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bundle.provenance import Provenance
from edgevs_runtime.bundle.spec import Spec
from edgevs_runtime.bundle.visited import Visited
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.ticks.derived import Column, Deriver, operands_of
from edgevs_runtime.ticks.history import AGE, MAX_REACH, Count, Duration, Limits, Window

Size = Annotated[float, Meta(ge=0)]
Place = Annotated[int, Meta(ge=0)]
TimeConstant = Annotated[float, Meta(ge=1)]  # in ticks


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

    def fits(self, inputs: int) -> bool:
        has_curve = len(self.estimates) == len(self.half_widths) > 0
        return has_curve and len(self.if_silent) == inputs and bool(self.by_missing)


@dataclass(frozen=True)
class Correction:
    """How a graph is told a sensor's true value.

    `state[slot]` is what to add to the estimate, in the sensor's unit, and `state[slot + 1]` is 1 while that is
    pending. The graph applies it in every run, and its next step absorbs it.
    """

    slot: Annotated[int, Meta(ge=0)]
    warm_up: Duration  # ticks for which the state is still young after one
    lasts: Duration  # the time constant with which its effect on the estimate fades, in ticks


@dataclass(frozen=True)
class Output:
    sensor: str
    rmse: Size
    interval: Interval
    correction: Correction | None = None


@dataclass(frozen=True)
class Memory:
    """The state that a graph carries from one step to the next. All zeros is a cold start."""

    size: Annotated[int, Meta(ge=1, le=1 << 26)]  # numbers
    stride: Count  # it steps at every tick that is a multiple of this
    warm_up: Duration  # ticks after a cold start until the estimate is as good as it gets
    keeps: Duration  # ticks for which it stays good without a step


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
    formula: str = ""  # of a derived signal, over other inputs that are not derived

    @property
    def operands(self) -> list[str]:
        return operands_of(self.formula)


def with_operands(names: Iterable[str], inputs: Mapping[str, Input]) -> list[str]:
    """These inputs, then what else the derived ones among them are computed from."""
    names = list(names)
    return list(dict.fromkeys(names + [operand for name in names for operand in inputs[name].operands]))


@dataclass(frozen=True)
class Linear:
    """The linear model that errors are shown beside."""

    inputs: list[str]
    weights: list[list[float]]  # (input, feature), on the windows of the inputs that are there
    offset: float
    lags: list[Annotated[int, Meta(ge=0, le=MAX_REACH)]] = field(default_factory=list)  # if any, see ticks/lags.py

    def __post_init__(self) -> None:
        if self.lags and (len(self.lags) < 2 or self.lags != sorted({0, *self.lags})):
            raise ValueError("a linear model's lags do not rise from 0")


@dataclass(frozen=True)
class Alarm:
    """How far the estimate strayed from the physical sensor, for a whole `hold`, on held-out drives."""

    hold: Annotated[int, Meta(ge=1, le=MAX_REACH)]  # comparisons
    per_hour: list[Annotated[float, Meta(gt=0)]]  # false alarms, rising
    thresholds: list[Annotated[float, Meta(gt=0)]]  # that raise so many, in half-widths of the interval

    def __post_init__(self) -> None:
        if not 0 < len(self.per_hour) == len(self.thresholds) or self.per_hour != sorted(self.per_hour):
            raise ValueError("an alarm's rates and thresholds do not fit")


@dataclass(frozen=True)
class Recovery:
    """The margin that a fault leaves on the interval, since the means and the state have missed something."""

    blind: Size  # what it grows to while there are no inputs
    grows: TimeConstant
    fades: TimeConstant
    young_above: Size  # with a larger margin, a reading is warming up


@dataclass(frozen=True)
class Band:
    input: str
    low: float
    high: float


@dataclass(frozen=True)
class Parking:
    """While the vehicle is off, the value settles towards `rest + gain * input`, with the input as at the restart."""

    settles: TimeConstant | None  # None if the value stays
    rest: float
    offs: list[Duration]  # ticks off, rising. A gap shorter than the first is no parking
    half_widths: list[Size]  # of the prediction, after those
    input: str | None = None
    gain: float = 0.0
    before: list[Band] = field(default_factory=list)  # where inputs lie when it is parked. Elsewhere, it was driving
    after: list[Band] = field(default_factory=list)  # and when it is started
    ambiguous_for: Duration = 0  # a shorter gap may be a silence all the same, unless the runtime was off too

    def __post_init__(self) -> None:
        if not 0 < len(self.offs) == len(self.half_widths) or self.offs != sorted(set(self.offs)):
            raise ValueError("a parking's times and half-widths do not fit")

    @property
    def inputs(self) -> set[str]:
        return {band.input for band in self.before + self.after} | ({self.input} if self.input else set())


@dataclass(frozen=True)
class Factor:
    """A feature of an input's window less the `knot`. With a `side`, it is 0 on the other side of that knot."""

    input: Place  # among those of its check
    feature: Place
    knot: float
    side: Literal[-1, 0, 1] = 0


@dataclass(frozen=True)
class Term:
    weight: float
    factors: Annotated[tuple[Factor, ...], Meta(min_length=1, max_length=2)]  # which are multiplied


@dataclass(frozen=True)
class CrossCheck:
    """A sum that is near 0 while its inputs agree. It fails while its smoothed size is above the tolerance."""

    inputs: Annotated[tuple[str, ...], Meta(min_length=1)]  # the first is checked, and gives the unit
    terms: Annotated[tuple[Term, ...], Meta(min_length=1, max_length=64)]
    offset: float
    tolerance: Annotated[float, Meta(gt=0)]
    unless: Factor | None = None  # while this is not 0, as in a standing vehicle, the sum counts as 0

    def fits(self, window: Window) -> bool:
        factors = [factor for term in self.terms for factor in term.factors] + ([self.unless] if self.unless else [])
        return all(each.input < len(self.inputs) and each.feature < window.features + AGE for each in factors)


@dataclass(frozen=True)
class Sensor:
    signal: Signal  # the physical one, for comparing where it is still on the bus
    limits: Limits
    truth_age: Annotated[int, Meta(ge=0)]  # ticks for which a physical value counts as the truth
    mean: float
    inputs: list[str]
    validation: Accuracy
    linear: Linear
    alarm: Alarm | None = None
    corrected_rmse: Size | None = None  # on validation data, when told the true value at each start
    recovery: Recovery | None = None
    parking: Parking | None = None
    cross_checks: list[CrossCheck] = field(default_factory=list)
    visited: Visited | None = None
    bounds: tuple[float, float] | None = None  # of the estimate and its interval
    classes: Classes | None = None  # of a gear, a mode or a flag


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
    hints: Hints | None = None  # what the user said of the training files; None in a bundle of release 1.0
    spec: Spec | None = None
    provenance: Provenance | None = None
    flash: Annotated[int, Meta(ge=1)] | None = None  # the bytes that its C library may take

    @property
    def signals(self) -> list[Signal]:
        """The inputs that are not derived, then the physical sensors."""
        recorded = [entry.signal for entry in self.inputs.values() if not entry.formula]
        return recorded + [entry.signal for entry in self.sensors.values()]

    def deriver(self, names: Iterable[str]) -> Deriver:
        """For ticks whose first columns are these inputs, which include their operands."""
        columns = [Column(name, self.inputs[name].limits, self.inputs[name].formula) for name in names]
        return Deriver(columns, self.period_us)

    def __post_init__(self) -> None:
        served = sorted(output.sensor for graph in self.graphs if graph.level == 0 for output in graph.outputs)
        if not self.sensors or served != sorted(self.sensors):
            raise ValueError("its sensors and its graphs differ")
        entries: list[tuple[str, Input | Sensor]] = [*self.inputs.items(), *self.sensors.items()]
        if any(name != entry.signal.name for name, entry in entries):
            raise ValueError("a signal is listed under another's name")
        for name, sensor in self.sensors.items():
            if not self._fits_linear(sensor.linear):
                raise ValueError(f"the linear model of {name} does not fit its inputs")
            if not all(check.fits(self.window) for check in sensor.cross_checks):
                raise ValueError(f"a cross-check of {name} does not fit its inputs")
        for graph in self.graphs:
            if not self._fits_graph(graph):
                raise ValueError(f"the entry of {graph.file} does not fit the inputs and sensors")
        self._check_memories()
        self._check_formulas()

    def _check_formulas(self) -> None:
        try:
            operands = {name for entry in self.inputs.values() for name in entry.operands}
            if not operands <= {name for name, entry in self.inputs.items() if not entry.formula}:
                raise ValueError("a derived signal reads what is no input")
            self.deriver(self.inputs)
        except EdgevsError as error:
            raise ValueError(f"a derived signal is wrong: {error}") from error

    def _fits_linear(self, linear: Linear) -> bool:
        shape = [len(row) for row in linear.weights]
        features = len(linear.lags) or self.window.features
        return shape == [features] * len(linear.inputs) and set(linear.inputs) <= set(self.inputs)

    def _fits_graph(self, graph: Graph) -> bool:
        if not graph.inputs or not graph.outputs or not set(graph.inputs) <= set(self.inputs):
            return False
        slots = [output.correction.slot for output in graph.outputs if output.correction]
        if slots and (graph.memory is None or max(slots) + 2 > graph.memory.size):
            return False
        return all(
            output.sensor in self.sensors and output.interval.fits(len(graph.inputs)) for output in graph.outputs
        )

    def _check_memories(self) -> None:
        """A cheaper graph reads the state of its sensors' level 0 graph."""
        full = {output.sensor: graph for graph in self.graphs if graph.level == 0 for output in graph.outputs}
        for graph in self.graphs:
            if graph.memory is None:
                continue
            owner = full[graph.outputs[0].sensor]
            is_one_pass = all(full[output.sensor] is owner for output in graph.outputs)
            kept = owner.memory and (owner.memory.size, owner.memory.stride)
            if not is_one_pass or kept != (graph.memory.size, graph.memory.stride):
                raise ValueError(f"the state of {graph.file} is not that of {owner.file}")
