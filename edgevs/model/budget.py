"""A budget of flash, and what it cost."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

from edgevs_runtime.base.errors import EdgevsError

_UNITS = {"": 1, "b": 1, "k": 1000, "kb": 1000, "kib": 1024, "m": 1000**2, "mb": 1000**2, "mib": 1024**2}
_MOST_BYTES = 2**31 - 1


@dataclass(frozen=True)
class Budget:
    """Sizes are bytes of the C library on a Cortex-M4F."""

    flash: Annotated[int, Meta(ge=1)]  # that it may take
    flash_used: int
    ram_used: int
    instructions: int | None  # a tick. None where nothing could be emulated, and the sizes are reckoned
    changes: dict[str, str]  # the settings that were narrowed, as --set takes them
    rmse_without: dict[str, float]  # each sensor's validation error without a budget
    left_out: list[str] = field(default_factory=list)  # what only the model without a budget has

    def cost(self, rmse: Mapping[str, float]) -> float:
        """These errors over those without a budget: the geometric mean of the sensors' ratios."""
        logs = [math.log(rmse[name] / own) for name, own in self.rmse_without.items() if own and rmse.get(name)]
        return math.exp(sum(logs) / max(len(logs), 1))


def _bytes_of(size: int | str) -> int:
    """From bytes, or from text such as 48kB or 64KiB."""
    parts = re.fullmatch(r"(\d{1,12}(?:\.\d{1,12})?) ?([a-z]*)", str(size).strip().lower())
    count = int(float(parts[1]) * _UNITS.get(parts[2], 0)) if parts else 0
    if not 0 < count <= _MOST_BYTES:
        raise EdgevsError(f"--flash {str(size)[:40]!r} is no size of flash. Give it as 48kB, 64KiB, 1MB or in bytes")
    return count


def budget_of(size: int | str | None, inherited: Budget | None) -> int | None:
    """In bytes. A model that goes on from another keeps that one's budget, unless it is given its own."""
    if size is None:
        return inherited.flash if inherited else None
    return _bytes_of(size)
