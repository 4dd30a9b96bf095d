"""Virtual sensors from CAN logs. The names in `__all__` are the public interface; docs/python.md describes them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgevs.data.cache import cache
    from edgevs.evaluation.origin import provenance
    from edgevs.exporting.bundling import export
    from edgevs.reports.explain import explain
    from edgevs.reports.replay import write_report
    from edgevs.simulator.demo import demo
    from edgevs.studies.accuracy import study
    from edgevs.studies.speed import paper_speed
    from edgevs.training.run import train
    from edgevs_exporters.targets import build
    from edgevs_runtime.base.errors import CheckFailed, EdgevsError
    from edgevs_runtime.daemon.control.client import Client
    from edgevs_runtime.daemon.service import run
    from edgevs_runtime.device.doctor import doctor
    from edgevs_runtime.device.timing import bench
    from edgevs_runtime.recordings.decoded_table import decode
    from edgevs_runtime.recordings.inspection import inspect
    from edgevs_runtime.replay.gate import broken_limits, compare
    from edgevs_runtime.replay.replayer import replay
    from edgevs_runtime.serving.readings import Reading
    from edgevs_runtime.serving.runtime import Runtime
    from edgevs_runtime.serving.watch import Event

__version__ = "1.2.0"
__all__ = [
    "CheckFailed",
    "Client",
    "EdgevsError",
    "Event",
    "Reading",
    "Runtime",
    "bench",
    "broken_limits",
    "build",
    "cache",
    "compare",
    "decode",
    "demo",
    "doctor",
    "explain",
    "export",
    "inspect",
    "paper_speed",
    "provenance",
    "replay",
    "run",
    "study",
    "train",
    "write_report",
]

# Each is imported when first used, so that the CLI starts at once and the vehicle needs no torch.
_HOMES = {
    "CheckFailed": "edgevs_runtime.base.errors",
    "Client": "edgevs_runtime.daemon.control.client",
    "EdgevsError": "edgevs_runtime.base.errors",
    "Event": "edgevs_runtime.serving.watch",
    "Reading": "edgevs_runtime.serving.readings",
    "Runtime": "edgevs_runtime.serving.runtime",
    "bench": "edgevs_runtime.device.timing",
    "broken_limits": "edgevs_runtime.replay.gate",
    "build": "edgevs_exporters.targets",
    "cache": "edgevs.data.cache",
    "compare": "edgevs_runtime.replay.gate",
    "decode": "edgevs_runtime.recordings.decoded_table",
    "demo": "edgevs.simulator.demo",
    "doctor": "edgevs_runtime.device.doctor",
    "explain": "edgevs.reports.explain",
    "export": "edgevs.exporting.bundling",
    "inspect": "edgevs_runtime.recordings.inspection",
    "paper_speed": "edgevs.studies.speed",
    "provenance": "edgevs.evaluation.origin",
    "replay": "edgevs_runtime.replay.replayer",
    "run": "edgevs_runtime.daemon.service",
    "study": "edgevs.studies.accuracy",
    "train": "edgevs.training.run",
    "write_report": "edgevs.reports.replay",
}
_TRAIN_EXTRA = ("torch", "onnx", "safetensors", "filelock", "jinja2", "plotly", "lightgbm", "threadpoolctl")

if not TYPE_CHECKING:  # so that a type checker still finds a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'edgevs' has no attribute '{name}'")
        try:
            return getattr(importlib.import_module(_HOMES[name]), name)
        except ModuleNotFoundError as error:
            if error.name in _TRAIN_EXTRA:
                from edgevs_runtime.base.errors import require

                require(error.name, "train", name.replace("write_", "a "))
            raise


def __dir__() -> list[str]:
    return __all__
