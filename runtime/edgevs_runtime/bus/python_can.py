"""Importing python-can without its MF4 support, which edgevs does not use and which costs a second."""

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
