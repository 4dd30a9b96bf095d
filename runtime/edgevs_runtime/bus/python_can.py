"""Importing python-can without its MF4 support, which edgevs does not use.

With asammdf installed, `import can` takes 1.0 s of CPU and 156 MB; without it, 0.12 s and 39 MB (x86-64, Python 3.11).
"""

import importlib
import sys
from typing import Any


def import_can() -> Any:
    if "can" in sys.modules or "asammdf" in sys.modules:
        return importlib.import_module("can")
    sys.modules["asammdf"] = None  # type: ignore[assignment]
    try:
        return importlib.import_module("can")
    finally:
        del sys.modules["asammdf"]
