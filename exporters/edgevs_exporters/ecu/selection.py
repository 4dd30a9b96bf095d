"""What of a bundle goes into the C: some sensors, their most accurate graphs, and the inputs of those."""

from collections.abc import Iterable

from edgevs_exporters.ecu.prefixing import checked_prefix
from edgevs_exporters.ecu.text import Code, identifiers, single
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.manifest import Input, with_operands

MAX_INPUTS, MAX_SENSORS, MAX_BUSES = 10_000, 10_000, 255  # the tables number them in 16, 16 and 8 bits
_NARROWEST_FOR_FLOAT = 1 / 1024  # of an input's size. A float then tells 8,000 steps between its limits


def size_of(entry: Input) -> float:
    """The largest number on the way from a frame to a value within the input's limits."""
    offset = entry.signal.layout.offset if entry.signal.layout else 0
    return max(abs(entry.limits.low), abs(entry.limits.high)) + abs(offset)


def _needs_double(entry: Input) -> bool:
    """A rate is the small difference of two levels, which may be of any size."""
    return entry.limits.as_rate or entry.limits.high - entry.limits.low < _NARROWEST_FOR_FLOAT * size_of(entry)


class Selection:
    """The order of each list is that of its enumeration in C.

    With `in_double`, inputs are kept in double even where none needs it, for a processor on which that costs nothing.
    """

    def __init__(
        self, bundle: Bundle, sensors: Iterable[str] | None = None, *, prefix: str = "", in_double: bool = False
    ) -> None:
        self.prefix = checked_prefix(prefix)
        self.bundle = bundle
        self.manifest = manifest = bundle.manifest
        self.sensors = {name: manifest.sensors[name] for name in bundle.sensor_names(sensors)}
        if not self.sensors:
            raise EdgevsError("no sensors were named. Name some, or leave them out for all")
        full_graphs = [bundle.levels(name)[0] for name in self.sensors]
        self.graphs = list({graph.file: graph for graph in full_graphs}.values())
        needed = with_operands((name for graph in self.graphs for name in graph.inputs), manifest.inputs)
        self.inputs = {name: manifest.inputs[name] for name in needed if not manifest.inputs[name].formula}
        self.derived = {name: manifest.inputs[name] for name in needed if manifest.inputs[name].formula}
        self.signals = self.inputs | self.derived
        self.layouts = [entry.signal.layout for entry in self.inputs.values()]
        self.buses = sorted({layout.bus for layout in self.layouts if layout})
        self._check_size()
        outputs = [output for graph in self.graphs for output in graph.outputs]
        self.correctable = [x.sensor for x in outputs if x.correction and x.sensor in self.sensors]
        self.too_fine_for_float = [name for name, entry in self.signals.items() if _needs_double(entry)]
        self.needs_double = in_double or bool(self.too_fine_for_float)
        self.sensor_constants = identifiers("EDGEVS_SENSOR", self.sensors)
        self.input_constants = identifiers("EDGEVS_INPUT", self.inputs)
        self.bus_constants = identifiers("EDGEVS_BUS", self.buses)

    def signal_constant(self, name: str) -> Code:
        """Derived inputs have no public name, and follow the others."""
        return self.input_constants.get(name) or Code(list(self.signals).index(name))

    def real(self, number: float) -> Code:
        """A literal of the type edgevs_real."""
        return Code(repr(float(number))) if self.needs_double else single(number)

    def _check_size(self) -> None:
        counts = (
            ("inputs", len(self.signals), MAX_INPUTS),
            ("sensors", sum(len(graph.outputs) for graph in self.graphs), MAX_SENSORS),
            ("buses", len(self.buses), MAX_BUSES),
        )
        for noun, count, most in counts:
            if count > most:
                raise EdgevsError(
                    f"{self.bundle.path} has {count:,} {noun}, and the limit for C is {most:,}. "
                    "Choose fewer with --sensors"
                )
