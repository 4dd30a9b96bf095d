"""A table's cells as numbers, and what is odd about them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import counted, listed
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.recordings.tables.dialect import MISSING_WORDS, STATE_WORDS, Unclear
from edgevs_runtime.recordings.tables.header import Header

_WIDE_DIGITS = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, -999999.0, -32768.0, 999.9, 9999.0, 99999.0, 65535.0)


def numbers_in(cells: Any, decimal: str) -> np.ndarray:
    """A column as numbers, with NaN for whatever is none."""
    if cells.dtype.kind in "fiub":
        return np.array(cells.to_numpy(float, na_value=np.nan))
    return _from_text(cells, decimal)[0]


def _from_text(cells: Any, decimal: str) -> tuple[np.ndarray, Any, int]:
    """A column that pandas left as text, as numbers; the cells that are none; and how many are words such as On."""
    import pandas as pd

    texts = cells.astype("string").str.strip().fillna("")
    group = "[.' \xa0\u202f]" if decimal == "," else "[,' \xa0\u202f]"
    clean = texts.str.replace("\u2212", "-")
    if not clean.str.fullmatch(r"[\x00-\x7f]*").all():
        clean = clean.str.translate(_WIDE_DIGITS)
    if clean.str.endswith((")", "-")).any():  # as accountants write a negative number
        clean = clean.str.replace(r"^\((\d[\d.,' ]*)\)$", r"-\1", regex=True)
        clean = clean.str.replace(r"^(\d[\d.,' ]*)-$", r"-\1", regex=True)
    grouped = clean.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?")
    clean = clean.mask(grouped, clean.str.replace(group, "", regex=True))
    clean = clean.str.replace(decimal, ".").str.lower()
    states = clean.map(STATE_WORDS).to_numpy(float, na_value=np.nan)
    values = np.where(np.isnan(states), pd.to_numeric(clean, errors="coerce").to_numpy(float, na_value=np.nan), states)
    unreadable = texts[np.isnan(values) & ~clean.isin(MISSING_WORDS).to_numpy(bool)]
    return values, unreadable, int(np.isfinite(states).sum())


class Cells:
    """Converts block after block, and counts what each column holds."""

    def __init__(self, header: Header, missing: Sequence[float]) -> None:
        self._header, self._missing = header, list(missing)
        self._numbers, self._words, self._states = np.zeros((3, len(header.names)), np.int64)
        self._first_word: dict[int, str] = {}
        self._sentinels = Counter[tuple[int, float]]()

    def convert(self, frame: Any, passed_over: list[int]) -> np.ndarray:
        """(row, column), with NaN in the columns that are passed over, and for whatever is no value."""
        values = np.full(frame.shape, np.nan)
        kinds = [dtype.kind for dtype in frame.dtypes]
        plain = [column for column, kind in enumerate(kinds) if kind in "fiub" and column not in passed_over]
        values[:, plain] = frame[plain].to_numpy(float, na_value=np.nan)
        for column in sorted(set(range(len(kinds))) - {*plain, *passed_over}):
            values[:, column], unreadable, states = _from_text(frame[column], self._header.decimal)
            self._states[column] += states
            if len(unreadable):
                self._words[column] += len(unreadable)
                self._first_word.setdefault(column, f"line {unreadable.index[0]} ('{unreadable.iloc[0][:30]}')")
        values[np.isin(values, self._missing) | np.isinf(values)] = np.nan
        self._numbers += np.isfinite(values).sum(axis=0)
        self._sentinels.update(_sentinels(values))
        return values

    def forget(self, columns: list[int]) -> None:
        """Those that turned out to be the clock."""
        self._numbers[columns] = self._words[columns] = 0
        self._first_word = {column: place for column, place in self._first_word.items() if column not in columns}
        self._sentinels = Counter({key: count for key, count in self._sentinels.items() if key[0] not in columns})

    def signal_columns(self, time_columns: list[int]) -> list[int]:
        if not self._numbers.any():
            raise Unclear("it has no rows of numbers. Check that the export finished")
        # Of Off, On and Auto, two would be read and the third would look like the one before it.
        has_other_states = (2 * self._states > self._numbers) & (self._words > np.maximum(1, 0.001 * self._numbers))
        is_numbers = (self._numbers > self._words) & ~has_other_states
        # An empty column is a signal only if it has a name of its own.
        is_named = [column not in time_columns and self._header.is_named(column) for column in self._header.columns]
        return np.flatnonzero(is_numbers | ((self._words == 0) & is_named)).tolist()

    def remarks(self, kept: list[int]) -> list[str]:
        names, unreadable, text = self._header.names, Damage(), []
        for column, place in self._first_word.items():
            if column in kept:
                unreadable.add(f"{place} in '{names[column]}'", int(self._words[column]))
            else:
                text.append(f"'{names[column]}' ({place})")
        remarks = [f"left out {counted(len(text), 'column')} of text: {listed(text)}"] if text else []
        for value in sorted({value for _, value in self._sentinels}):
            where = [f"'{names[column]}' ({n})" for (column, found), n in self._sentinels.items() if found == value]
            remarks.append(
                f"{value:g} in {listed(where)} looks like a mark for no value. If so, add --missing {value:g}"
            )
        return remarks + unreadable.lines("unreadable cell")


def _sentinels(values: np.ndarray) -> dict[tuple[int, float], int]:
    """Customary marks for a missing value, where they lie far from the rest of their column."""
    found = {}
    marked = np.isin(values, _SENTINELS)
    for column in np.flatnonzero(marked.any(axis=0)).tolist():
        rest = values[~marked[:, column] & np.isfinite(values[:, column]), column]
        for value, count in zip(*np.unique(values[marked[:, column], column], return_counts=True), strict=True):
            if not len(rest) or np.abs(rest - value).min() > 0.5 * np.ptp(rest):
                found[column, float(value)] = int(count)
    return found
