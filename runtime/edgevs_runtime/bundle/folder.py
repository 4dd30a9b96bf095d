"""A bundle on disk: all that the vehicle needs."""

import io
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base import documents
from edgevs_runtime.base.atomic import check_replaceable, new_folder
from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.bundle.manifest import Graph, Manifest
from edgevs_runtime.bundle.provenance import fingerprint_of
from edgevs_runtime.bus.signals import find_signal

KIND, VERSION = "edgevs bundle", 3
MANIFEST, CHECKS, ENGINES = "manifest.json", "checks.npz", "engines"
_EXTERNAL_DATA = b"\x08location"  # how ONNX names the file of a tensor that is stored elsewhere
_REMEDY = "Copy the bundle again, or make it with: edgevs export --sensors all"


@dataclass(frozen=True)
class Checks:
    """Real windows, and what the trained model gave for them. `engines.checking.run_checks` says how they are run."""

    windows: np.ndarray  # (check, input, feature)
    expected: np.ndarray  # (check, sensor): the estimates
    spreads: np.ndarray | None = None  # (check, sensor), where the graph has doubt
    novelties: np.ndarray | None = None


class Bundle:
    """Read whole and verified when opened, so what happens to the folder later does not matter."""

    def __init__(self, path: str | Path = "bundle") -> None:
        self.path = Path(path)
        if not self.path.is_dir():
            raise EdgevsError(
                f"there is no bundle at {path}. Name it with --bundle, or make it with: edgevs export --sensors all"
            )
        if (self.path / "model.json").exists():
            raise EdgevsError(f"{path} is a model, not a bundle. Make one with: edgevs export --model {path}")
        self.manifest = documents.read_document(self.path / MANIFEST, KIND, VERSION, Manifest, _REMEDY)
        self.fingerprint = fingerprint_of(self.path / MANIFEST)
        names = [CHECKS, *(graph.file for graph in self.manifest.graphs)]
        self._files = {
            name: documents.read_checked(self.path, name, self.manifest.checksums, _REMEDY) for name in names
        }
        if any(_EXTERNAL_DATA in self._files[graph.file] for graph in self.manifest.graphs):
            raise EdgevsError(f"a graph of {path} takes weights from another file, which no checksum covers. {_REMEDY}")
        try:
            archive = np.load(io.BytesIO(self._files.pop(CHECKS)), allow_pickle=False)
            self._checks = {graph.file: self._read_checks(graph, archive) for graph in self.manifest.graphs}
        except (ValueError, KeyError, IndexError, EOFError, MemoryError, zipfile.BadZipFile) as error:
            raise EdgevsError(f"{self.path / CHECKS} is damaged: {first_line(error)}. {_REMEDY}") from error

    def _read_checks(self, graph: Graph, archive: Mapping[str, np.ndarray]) -> Checks:
        windows = archive[f"{graph.file}:windows"].astype(np.float32)
        parts = ["expected", "spreads", "novelties"] if graph.has_doubt else ["expected"]
        results = [archive[f"{graph.file}:{part}"].astype(float) for part in parts]
        fewest = 2 if graph.memory else 1  # a sequence has a step, and a reading after it
        if (
            windows.shape[1:] != (len(graph.inputs), self.manifest.window.features)
            or len(windows) < fewest
            or any(array.shape != (len(windows), len(graph.outputs)) for array in results)
        ):
            raise ValueError(f"its arrays do not fit {graph.file}")
        return Checks(windows, *results)

    def onnx(self, graph: Graph) -> bytes:
        return self._files[graph.file]

    def checks(self, graph: Graph) -> Checks:
        return self._checks[graph.file]

    def sensor_name(self, name: str) -> str:
        signals = [sensor.signal for sensor in self.manifest.sensors.values()]
        return find_signal(name, signals, str(self.path), "sensor").name

    def sensor_names(self, names: Iterable[str] | None) -> list[str]:
        """Full names; all of them for None or for `all`."""
        names = ["all"] if names is None else [names] if isinstance(names, str) else list(names)
        if names == ["all"] and "all" not in self.manifest.sensors:
            return list(self.manifest.sensors)
        return list(dict.fromkeys(map(self.sensor_name, names)))

    def levels(self, sensor: str) -> list[Graph]:
        graphs = [graph for graph in self.manifest.graphs if any(output.sensor == sensor for output in graph.outputs)]
        return sorted(graphs, key=lambda graph: graph.level)


def _our_files(folder: Path) -> set[str]:
    listed = documents.files_listed_in(folder / MANIFEST, KIND)
    return listed | {ENGINES} if listed else listed


def check_bundle_folder(path: Path) -> None:
    check_replaceable(path, _our_files)


def write_bundle(path: Path, manifest: Manifest, graphs: Mapping[str, bytes], checks: Mapping[str, Checks]) -> None:
    arrays = {
        f"{file}:{part.name}": getattr(own, part.name)
        for file, own in checks.items()
        for part in fields(Checks)
        if getattr(own, part.name) is not None
    }
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    files = {**graphs, CHECKS: archive.getvalue()}
    with new_folder(path, _our_files) as folder:
        for name, content in files.items():
            (folder / name).write_bytes(content)
        checksums = {name: documents.checksum(content) for name, content in files.items()}
        documents.write_document(folder / MANIFEST, KIND, VERSION, replace(manifest, checksums=checksums))
