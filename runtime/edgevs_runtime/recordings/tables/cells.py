"""A table's cells as numbers, and what is odd about them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from edgevs_runtime.base.errors import counted, listed
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.recordings.tables.dialect import MAY_BE_THOUSANDS, MISSING_WORDS, STATE_WORDS, UNDECIDED, Unclear
from edgevs_runtime.recordings.tables.header import Header

_WIDE_DIGITS = str.maketrans("０１２３４５６７８９．，－＋", "0123456789.,-+")
_SENTINELS = (-999.0, -999.9, -999.25, -9999.0, -99999.0, -999999.0, -32768.0, 999.9, 9999.0, 99999.0, 65535.0)


class _Text(NamedTuple):
    """A column that pandas left as text."""

    values: np.ndarray
    unreadable: Any  # the cells that are no numbers
    states: int  # how many are words such as On
    unsure: str  # a cell such as 1,234, if nothing in the column shows that its mark is for thousands


def numbers_in(cells: Any, decimal: str) -> np.ndarray:
    """A column as numbers, with NaN for whatever is none."""
    if cells.dtype.kind in "fiub":
        return np.array(cells.to_numpy(float, na_value=np.nan))
    return _from_text(cells, decimal).values


def _from_text(cells: Any, decimal: str) -> _Text:
    import pandas as pd

    texts = cells.astype("string").str.strip().fillna("")
    clean = _with_plain_signs_and_digits(texts)
    decimal = _own_decimal(clean, decimal)
    thousands = "." if decimal == "," else ","
    group = f"[{thousands}' \xa0\u202f]"
    grouped = clean.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?")
    unsure = _unsure_cell(clean, thousands) if grouped.any() else ""
    clean = clean.mask(grouped, clean.str.replace(group, "", regex=True))
    clean = clean.str.replace(decimal, ".").str.lower()
    states = clean.map(STATE_WORDS).to_numpy(float, na_value=np.nan)
    values = np.where(np.isnan(states), pd.to_numeric(clean, errors="coerce").to_numpy(float, na_value=np.nan), states)
    unreadable = texts[np.isnan(values) & ~clean.isin(MISSING_WORDS).to_numpy(bool)]
    return _Text(values, unreadable, int(np.isfinite(states).sum()), unsure)


def _with_plain_signs_and_digits(texts: Any) -> Any:
    clean = texts.str.replace("\u2212", "-")
    if not clean.str.fullmatch(r"[\x00-\x7f]*").all():
        clean = clean.str.translate(_WIDE_DIGITS)
    if clean.str.endswith((")", "-")).any():  # as accountants write a negative number
        clean = clean.str.replace(r"^\((\d[\d.,' ]*)\)$", r"-\1", regex=True)
        clean = clean.str.replace(r"^(\d[\d.,' ]*)-$", r"-\1", regex=True)
    return clean


def _own_decimal(texts: Any, of_table: str) -> str:
    """The table's, unless the column never has that mark, and has the other where it cannot be for thousands."""
    if of_table == UNDECIDED and _unsure_cell(texts, ","):
        return ","
    of_table = of_table or "."
    other = "." if of_table == "," else ","
    with_other = texts[texts.str.fullmatch(rf"[-+]?\d*[{other}]\d+(?:[eE][-+]?\d+)?")]
    if with_other.str.fullmatch(MAY_BE_THOUSANDS).all() or texts.str.contains(rf"[{of_table}]\d").any():
        return of_table
    return other


def _unsure_cell(texts: Any, thousands: str) -> str:
    """Hundreds without a mark, or a number with two, show what the mark is for."""
    if texts.str.fullmatch(r"[-+]?(?:[1-9]\d\d(?:[.,]\d\d?)?|\d+[.,]\d+[.,].*)").any():
        return ""
    marked = texts[texts.str.fullmatch(MAY_BE_THOUSANDS) & texts.str.contains(thousands, regex=False)]
    return str(marked.iloc[0]) if len(marked) else ""


class Cells:
    """Converts block after block, and counts what each column holds."""

    def __init__(self, header: Header, missing: Sequence[float]) -> None:
        self._header, self._missing = header, list(missing)
        self._numbers, self._words, self._states = np.zeros((3, len(header.names)), np.int64)
        self._first_word: dict[int, str] = {}
        self._unsure: dict[int, str] = {}
        self._sentinels = Counter[tuple[int, float]]()

    def convert(self, frame: Any, passed_over: list[int]) -> np.ndarray:
        """(row, column), with NaN in the columns that are passed over, and for whatever is no value."""
        values = np.full(frame.shape, np.nan)
        kinds = [dtype.kind for dtype in frame.dtypes]
        plain = [column for column, kind in enumerate(kinds) if kind in "fiub" and column not in passed_over]
        values[:, plain] = frame[plain].to_numpy(float, na_value=np.nan)
        for column in sorted(set(range(len(kinds))) - {*plain, *passed_over}):
            values[:, column], unreadable, states, unsure = _from_text(frame[column], self._header.decimal)
            if unsure:
                self._unsure.setdefault(column, unsure)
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
        if not self._numbers.any() and self._first_word:
            advice = "Write plain numbers, with their units in the header"
            raise Unclear(f"it has no rows of numbers, only text: {listed(self._texts(self._first_word), 2)}. {advice}")
        if not self._numbers.any():
            raise Unclear("it has no rows of numbers. Check that the export finished")
        # Of Off, On and Auto, two would be read and the third would look like the one before it.
        has_other_states = (2 * self._states > self._numbers) & (self._words > np.maximum(1, 0.001 * self._numbers))
        is_numbers = (self._numbers > self._words) & ~has_other_states
        # An empty column is a signal only if it has a name of its own.
        is_named = [column not in time_columns and self._header.is_named(column) for column in self._header.columns]
        return np.flatnonzero(is_numbers | ((self._words == 0) & is_named)).tolist()

    def remarks(self, kept: list[int]) -> list[str]:
        names, unreadable = self._header.names, Damage()
        for column, place in self._first_word.items():
            if column in kept:
                unreadable.add(f"{place} in '{names[column]}'", int(self._words[column]))
        text = self._texts(column for column in self._first_word if column not in kept)
        remarks = [f"left out {counted(len(text), 'column')} of text: {listed(text)}"] if text else []
        for value in sorted({value for _, value in self._sentinels}):
            where = [f"'{names[column]}' ({n})" for (column, found), n in self._sentinels.items() if found == value]
            remarks.append(
                f"{value:g} in {listed(where)} looks like a mark for no value. If so, add --missing {value:g}"
            )
        if unsure := [f"'{cell}' in '{names[c]}' as {re.sub('[.,]', '', cell)}" for c, cell in self._unsure.items()]:
            advice = "If that is a decimal mark, save all columns with the same one"
            remarks.append(f"it reads {listed(unsure, 2)}, with a mark for thousands. {advice}")
        return remarks + unreadable.lines("unreadable cell")

    def _texts(self, columns: Iterable[int]) -> list[str]:
        return [f"'{self._header.names[column]}' ({self._first_word[column]})" for column in columns]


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
