"""A bundle's graphs, with as many weights rounded as it takes for its C to fit into so much flash."""

import logging
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from edgevs_exporters.ecu import footprint
from edgevs_exporters.ecu.compiling import write_files
from edgevs_exporters.ecu.folder import all_files
from edgevs_exporters.ecu.footprint import Footprint
from edgevs_exporters.ecu.library import Library
from edgevs_exporters.ecu.selection import Selection
from edgevs_exporters.rounding import Rounding
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.folder import Bundle, Checks, write_bundle
from edgevs_runtime.bundle.manifest import Graph, Manifest
from edgevs_runtime.engines import checking
from edgevs_runtime.engines.base import Shapes
from edgevs_runtime.engines.onnx_runtime import OnnxRuntimeEngine

log = logging.getLogger("edgevs")
SPARE = 64  # bytes. Another fingerprint or a prefix can lengthen the code by a few
_HARMLESS = 0.8  # of the self-check's tolerance. That adds under 1% to the squared error, and leaves room for engines


class Contents(NamedTuple):
    """Of a bundle. The graphs and their checks are by file."""

    manifest: Manifest
    graphs: Mapping[str, bytes]
    checks: Mapping[str, Checks]

    @classmethod
    def of(cls, bundle: Bundle) -> "Contents":
        entries = bundle.manifest.graphs
        graphs = {graph.file: bundle.onnx(graph) for graph in entries}
        return cls(bundle.manifest, graphs, {graph.file: bundle.checks(graph) for graph in entries})


class Shrunk(NamedTuple):
    graphs: Mapping[str, bytes]
    needs: Footprint  # more than was asked for, if rounding was not enough
    reckoned: Footprint  # with the instructions


@contextmanager
def quietly() -> Iterator[None]:
    """For work on bundles that the user never sees."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def within_budget(contents: Contents) -> Mapping[str, bytes]:
    """The graphs for a bundle whose manifest has a budget."""
    flash = contents.manifest.flash
    assert flash is not None
    if any(graph.weights == "int8" for graph in contents.manifest.graphs):
        raise EdgevsError("this model was trained with --flash, and the C takes no INT8 graphs. Leave --int8 out")
    graphs, needs, _ = shrunk(contents, flash - SPARE)
    footprint.confirm_budget(needs, flash, "Export less with --sensors or --max-inputs, or train again on this machine")
    return graphs


def shrunk(contents: Contents, flash: int) -> Shrunk:
    """A matrix is rounded only if all graphs that have it still pass their self-check against the trained model."""
    rounding = Rounding(_in_c(contents), partial(_is_harmless, contents))
    return _shrunk(contents, flash, rounding, may_measure=True)


def planned(contents: Contents, flash: int, fewest_bits: int, may_measure: bool = False) -> Shrunk:
    """For weights that are not trained yet, on which rounding cannot be tried."""
    bits = [count for count in (16, 8) if count >= fewest_bits]
    return _shrunk(contents, flash, Rounding(_in_c(contents), lambda *_: True, bits), may_measure)


def _in_c(contents: Contents) -> dict[str, bytes]:
    return {graph.file: contents.graphs[graph.file] for graph in contents.manifest.graphs if graph.level == 0}


def _shrunk(contents: Contents, flash: int, rounding: Rounding, may_measure: bool) -> Shrunk:
    """The code for integers takes flash too, so it may need a second round."""
    found = _sized(contents, may_measure)
    while found.needs.flash > flash and rounding.save(found.needs.flash - flash):
        found = _sized(contents._replace(graphs={**contents.graphs, **rounding.graphs}), may_measure)
    return found


def _sized(contents: Contents, may_measure: bool) -> Shrunk:
    """Each graph is checked against itself here, since only its size is asked for."""
    checks = {graph.file: _results(contents, graph, contents.graphs[graph.file]) for graph in contents.manifest.graphs}
    with tempfile.TemporaryDirectory() as name:
        bundle, folder = Path(name, "bundle"), Path(name, "c")
        write_bundle(bundle, replace(contents.manifest, flash=None), contents.graphs, checks)
        with quietly():
            library = Library(Selection(Bundle(bundle)))
        reckoned, measurement = footprint.reckoned(library), None
        if may_measure:
            write_files(folder, all_files(library))
            measurement = footprint.measured(library, folder)
    return Shrunk(contents.graphs, measurement or reckoned, replace(reckoned, instructions=footprint.work(library)))


def _results(contents: Contents, graph: Graph, content: bytes) -> Checks:
    with closing(OnnxRuntimeEngine(content, Shapes.of(contents.manifest, graph))) as engine:
        return checking.run_checks(engine, contents.checks[graph.file].windows)


def _is_harmless(contents: Contents, file: str, content: bytes) -> bool:
    graph = next(graph for graph in contents.manifest.graphs if graph.file == file)
    return bool(checking.excess(_results(contents, graph, content), contents.checks[file], graph).max() <= _HARMLESS)
