"""What a table says of its columns."""

import re
from dataclasses import dataclass

from edgevs_runtime.base.spelling import answers_to


@dataclass(frozen=True)
class Header:
    names: list[str]
    units: list[str]
    decimal: str = "."
    has_index: bool = False  # the first column is a data frame's unnamed index, which is a clock or nothing
    index_has_times: bool = False  # that index, or a first column without a name, runs like a clock
    is_timed: bool = False  # the index holds the times which the file's format gives its rows
    step: float | None = None  # seconds from row to row, where a setting states them

    @property
    def columns(self) -> range:
        return range(len(self.names))

    def is_named(self, column: int) -> bool:
        return not re.fullmatch(r"column\d+", self.names[column])

    def may_be_signal(self, column: int) -> bool:
        return column > 0 or not self.has_index

    def find(self, typed: str) -> int | None:
        """The column of this name, or the only one that answers to it."""
        if typed in self.names:
            return self.names.index(typed)
        close = [column for column, name in enumerate(self.names) if answers_to(name, typed)]
        return close[0] if len(close) == 1 else None


def one_line(name: object) -> str:
    """A line break or a tab in a name counts as a space."""
    return re.sub(r"\s*[\t\r\n]\s*", " ", str(name)).strip()
