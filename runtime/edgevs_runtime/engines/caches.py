"""Where built engines are kept outside a bundle."""

import os
from pathlib import Path

from edgevs_runtime.engines.base import EngineError


def cache_folder() -> Path:
    """EDGEVS_CACHE, or the folder that systemd gives a service, or the user's own."""
    of_service = os.environ.get("CACHE_DIRECTORY", "").split(":")[0]
    if named := os.environ.get("EDGEVS_CACHE") or of_service:
        return Path(named)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgevs"
    except RuntimeError as error:
        raise EngineError("this user has no home, and so no cache for engines. Set EDGEVS_CACHE") from error
