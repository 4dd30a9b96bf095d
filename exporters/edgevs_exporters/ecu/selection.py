"""What of a bundle goes into the C: some sensors, their most accurate graphs, and the inputs of those."""

from collections.abc import Iterable

from edgevs_exporters.ecu.text import identifiers
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle

MAX_INPUTS, MAX_SENSORS, MAX_BUSES = 10_000, 10_000, 255  # the tables number them in 16, 16 and 8 bits


class Selection:
    """The order of each list is that of its enumeration in C."""

    def __init__(self, bundle: Bundle, sensors: Iterable[str] | None = None) -> None:
        self.bundle = bundle
        self.manifest = manifest = bundle.manifest
        self.sensors = {name: manifest.sensors[name] for name in bundle.sensor_names(sensors)}
        if not self.sensors:
            raise EdgevsError("no sensors were named. Name some, or leave them out for all")
        full_graphs = [bundle.levels(name)[0] for name in self.sensors]
        self.graphs = list({graph.file: graph for graph in full_graphs}.values())
        self.inputs = {name: manifest.inputs[name] for graph in self.graphs for name in graph.inputs}
        self.layouts = [entry.signal.layout for entry in self.inputs.values()]
        self.buses = sorted({layout.bus for layout in self.layouts if layout})
        self._check_size()
        self.sensor_constants = identifiers("EDGEVS_SENSOR", self.sensors)
        self.input_constants = identifiers("EDGEVS_INPUT", self.inputs)
        self.bus_constants = identifiers("EDGEVS_BUS", self.buses)

    def _check_size(self) -> None:
        counts = (
            ("inputs", len(self.inputs), MAX_INPUTS),
            ("sensors", sum(len(graph.outputs) for graph in self.graphs), MAX_SENSORS),
            ("buses", len(self.buses), MAX_BUSES),
        )
        for noun, count, most in counts:
            if count > most:
                raise EdgevsError(
                    f"{self.bundle.path} has {count:,} {noun}, and the limit for C is {most:,}. "
                    "Choose fewer with --sensors"
                )
