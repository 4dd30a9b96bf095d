"""A pandas DataFrame in the place of a file."""

import hashlib
import sys
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    _ConcretePath = Path
else:
    _ConcretePath = type(Path())  # before Python 3.12, Path itself cannot be subclassed


class InMemory(_ConcretePath):
    """The path is only what messages and results call the table. Nothing is on disk under it."""

    table: Any

    @classmethod
    def of(cls, table: Any, name: str) -> "InMemory":
        path = cls(name)
        path.table = table
        return path

    def __reduce__(self) -> tuple[Any, ...]:
        return InMemory.of, (self.table, str(self))

    @cached_property
    def digest(self) -> str:
        """Of all that is read from it: its names, types, index and cells."""
        import pandas as pd

        index = self.table.index
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        digest = hashlib.sha256(repr(isinstance(index, pd.RangeIndex)).encode())
        for name, cells in [*zip(index.names, levels, strict=True), *self.table.items()]:
            digest.update(repr((name, str(cells.dtype))).encode())
            hashable = cells.astype(str) if cells.dtype == object else cells
            digest.update(pd.util.hash_pandas_object(hashable, index=False).to_numpy().tobytes())
        return digest.hexdigest()


def is_data_frame(thing: object) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported it
    return pandas is not None and isinstance(thing, pandas.DataFrame)
