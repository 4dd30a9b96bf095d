"""How a table is laid out: a column per signal, a time column per signal, or a row per reading."""

import re
from bisect import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgevs_runtime.base.units import split_unit
from edgevs_runtime.recordings.tables.cells import numbers_in
from edgevs_runtime.recordings.tables.clock import rising_share
from edgevs_runtime.recordings.tables.clock_names import has_plain_name, may_be_time
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.naming import words_of
from edgevs_runtime.recordings.tables.stamps import holds_dates

_NAME = re.compile(
    r"(?:signal|channel|parameter|param|variable|var|sensor|tag|metric|item|pid|kanal|point)(?:name|id)?"
    r"|name|field|key|id|spn|did|quantity|measurement|measure|messgröße|größe|bezeichnung|description"
)
_GROUP = re.compile(r"(?:message|msg|frame|device|sensor|source|ecu|node|bus|group|measurement|module)(?:name|id)?")
_VALUE = re.compile(r"(?:signal|sensor|physical|phys|scaled|decoded|mess)?(?:values?|val|wert|valeur|valor|reading)")
_UNIT = re.compile(r"(?:signal)?(?:units?|einheit|unité|uom)")
_TIME_AFFIXES = ("timestamps", "timestamp", "time", "zeit", "t")
_ROWS_TO_JUDGE = 20_000


@dataclass(frozen=True)
class Long:
    """A row per reading. Each field has numbers of columns."""

    names: list[int]
    values: list[int]
    unit: int | None


@dataclass(frozen=True)
class Paired:
    groups: dict[int, list[int]]  # each time column, and the columns that go by it


def find_shape(frame: Any, header: Header, hint: str, findings: Findings) -> Long | Paired | None:
    """From a table's first rows. None stands for the usual shape, with one clock and a column per signal."""
    shape = _as_said(frame, header, hint)
    if shape or hint == "wide":
        findings.used_hints.append(hint)
        return shape
    if long := _long(frame, header, is_said=False):
        names = "+".join(header.names[column] for column in long.names)
        findings.guess(
            f"it is taken to have a row per reading, with the signal's name in '{names}' and its value in "
            f"'{header.names[long.values[0]]}'. If not, add --shape wide or --shape long=NAME,VALUE",
            is_doubtful=True,
        )
        return long
    if (
        paired := _paired_by_name(frame, header)
        or _paired_by_repetition(frame, header)
        or _paired_by_look(frame, header)
    ):
        time, (column, *_) = list(paired.groups.items())[1]
        findings.guess(
            f"it is taken to have a time column for each signal or group, as '{header.names[time]}' for "
            f"'{header.names[column]}'. If not, add --shape wide",
            is_doubtful=True,
        )
        return paired
    if mixing := [
        column for column in header.columns if _is_label(frame[column], header) and _alternates(frame[column])
    ]:
        name = header.names[mixing[0]]
        findings.guess(
            f"it is taken to have a column per signal, though the text in '{name}' changes from row to row. "
            f"If that names the signal, add --shape 'long={name},VALUE'; if not, --shape wide",
            is_doubtful=True,
        )
    return None


def _as_said(frame: Any, header: Header, hint: str) -> Long | Paired | None:
    if hint == "paired":
        return (
            _paired_by_name(frame, header)
            or _paired_by_repetition(frame, header)
            or _paired(frame, header)
            or _alternating_pairs(frame, header)
        )
    if hint == "long":
        return _long(frame, header, is_said=True)
    if not hint.startswith("long="):
        return None
    key, *values = hint.removeprefix("long=").split(",")
    name_columns = [header.find(name) for name in ([key] if header.find(key) is not None else key.split("+"))]
    value_columns = [header.find(name) for name in values]
    if None in name_columns + value_columns:
        return None
    found = [[column for column in columns if column is not None] for columns in (name_columns, value_columns)]
    return Long(found[0], found[1], next(iter(_called(_UNIT, header)), None))


def _called(pattern: re.Pattern[str], header: Header) -> list[int]:
    return [c for c in header.columns if pattern.fullmatch("".join(words_of(split_unit(header.names[c])[0])))]


def _is_numbers(cells: Any, header: Header) -> bool:
    cells = cells.dropna().iloc[:_ROWS_TO_JUDGE]
    return len(cells) > 0 and not holds_dates(cells) and np.isfinite(numbers_in(cells, header.decimal)).mean() > 0.5


def _repeats(cells: Any) -> bool:
    return bool(cells.notna().mean() > 0.9 and cells.nunique() <= len(cells) / 2)


def _is_label(cells: Any, header: Header) -> bool:
    """Text in nearly every row, with few different words."""
    if cells.dtype.kind in "fiubMm":
        return False
    return _repeats(cells) and not holds_dates(cells) and not _is_numbers(cells, header)


def _alternates(cells: Any) -> bool:
    texts = cells.iloc[:_ROWS_TO_JUDGE].astype(str).to_numpy()
    return bool(len(texts) > 3 and np.mean(texts[1:] != texts[:-1]) > 0.4)


def _long(frame: Any, header: Header, is_said: bool) -> Long | None:
    units, called_value, called_name = _called(_UNIT, header), _called(_VALUE, header), _called(_NAME, header)
    labels = [c for c in header.columns if c not in units + called_value and _is_label(frame[c], header)]
    numbered = [c for c in called_name if c not in labels and _repeats(frame[c]) and _alternates(frame[c])]
    if not labels and (not numbered or _has_a_row_per_tick(frame, header)):
        return None
    times = [c for c in header.columns if _is_time(frame, header, c)]
    others = [c for c in header.columns if c not in times + labels + numbered + units and header.may_be_signal(c)]
    values = called_value[:1] or [column for column in others if _is_numbers(frame[column], header)]
    # The finest division comes first: a signal's name before its message's.
    labels.sort(key=lambda column: (column not in called_name, -frame[column].nunique()))
    if not values:
        return None
    key = (labels + numbered)[0]
    is_named = key in called_name
    mixes = _alternates(frame[key]) or (bool(times) and _shares_times(frame, times[0], key))
    if called_value and (is_named or mixes):
        fits = True
    elif len(values) == 1:
        fits = mixes
    else:
        fits = mixes and bool(times) and (is_named or _shares_times(frame, times[0], key))
    if not fits and not is_said:
        return None
    groups = [c for c in _called(_GROUP, header) if c != key and _divides(frame, c, key)]
    return Long([*groups, key], [column for column in values if column not in groups], next(iter(units), None))


def _has_a_row_per_tick(frame: Any, header: Header) -> bool:
    """As `decode` writes it."""
    steps = np.diff(numbers_in(frame[0], header.decimal)).round(6)
    is_even = np.abs(steps - np.median(steps)) <= 2e-6
    return bool(header.names[0] == "time" and np.median(steps) > 0 and is_even.mean() > 0.9)


def _is_time(frame: Any, header: Header, column: int) -> bool:
    if has_plain_name(header, column) or holds_dates(frame[column]) or (column == 0 and header.index_has_times):
        return True
    return may_be_time(header, column) and rising_share(frame[column], header.decimal) > 0


def _shares_times(frame: Any, time: int, key: int) -> bool:
    """Whether many times come again, but under another name."""
    return bool(frame[time].duplicated().mean() > 0.3 and frame[[time, key]].duplicated().mean() < 0.05)


def _divides(frame: Any, group: int, key: int) -> bool:
    """Whether one name stands in several groups, as a counter does in several messages."""
    return _repeats(frame[group]) and bool(frame.groupby(key)[group].nunique().max() > 1)


def _paired(frame: Any, header: Header) -> Paired | None:
    """Each column goes by the nearest time column on its left."""
    groups: dict[int, list[int]] = {}
    for column in header.columns:
        if _is_time(frame, header, column):
            groups[column] = []
        elif groups:
            groups[max(groups)].append(column)
    first_filled = next((column for column in header.columns if frame[column].notna().any()), None)
    return Paired(groups) if first_filled in groups and len(groups) > 1 and all(groups.values()) else None


def _alternating_pairs(frame: Any, header: Header) -> Paired | None:
    filled = [column for column in header.columns if frame[column].notna().any()]
    pairs = {time: [column] for time, column in zip(filled[::2], filled[1::2], strict=False)}
    return Paired(pairs) if pairs and all(rising_share(frame[time], header.decimal) for time in pairs) else None


def _paired_by_name(frame: Any, header: Header) -> Paired | None:
    """Every signal has a time column that is named after it, as `t_Speed`."""
    times = [column for column in header.columns if _is_time(frame, header, column)]
    signals = [column for column in header.columns if column not in times and frame[column].notna().any()]
    if len(times) < 2 or len(times) != len(signals):
        return None
    by_name = {letters: column for column in signals if (letters := _letters(header, column))}
    groups = {}
    for time in times:
        letters = _letters(header, time)
        rests = [letters.removeprefix(word) for word in _TIME_AFFIXES] + [
            letters.removesuffix(w) for w in _TIME_AFFIXES
        ]
        groups[time] = [by_name[rest] for rest in rests if rest in by_name][:1]
    return Paired(groups) if sorted(own[0] for own in groups.values() if own) == signals else None


def _letters(header: Header, column: int) -> str:
    return re.sub(r"[\W_]", "", split_unit(header.names[column])[0]).casefold()


def _paired_by_repetition(frame: Any, header: Header) -> Paired | None:
    """One name stands over several clocks, give or take a number and a unit: `Time,a,Time,b`, or `a,t1,b,t2`."""
    times = [column for column in header.columns if _is_time(frame, header, column)]
    namesakes: dict[str, list[int]] = {}
    for time in times:
        namesakes.setdefault(re.sub(r"[\d\s_.]|\(\d+\)", "", split_unit(header.names[time])[0]), []).append(time)
    clocks = max(namesakes.values(), key=len, default=[])
    if len(clocks) < 2:
        return None
    filled = [c for c in header.columns if c not in clocks and header.may_be_signal(c) and frame[c].notna().any()]
    follow_their_signals = bool(filled) and filled[-1] < clocks[-1] and filled[0] < clocks[0]
    groups: dict[int, list[int]] = {time: [] for time in clocks}
    for column in filled:
        place = bisect(clocks, column)
        groups[clocks[place if follow_their_signals else max(place - 1, 0)]].append(column)
    groups = {time: columns for time, columns in groups.items() if columns}
    return Paired(groups) if len(groups) > 1 else None


def _paired_by_look(frame: Any, header: Header) -> Paired | None:
    """A lap time or a running time among the signals is no second clock. Clocks name their signals, or end apart."""
    if (paired := _paired(frame, header)) is None:
        return None
    words = {c: words_of(re.sub(r"\d+", " ", split_unit(header.names[c])[0])) for c in header.columns}
    name_their_signals = all(set(words[own[0]]) < set(words[time]) for time, own in paired.groups.items())
    filled = frame.notna()
    ends_with_its_values = all(
        (filled[time] == filled[columns].any(axis=1)).mean() > 0.98 for time, columns in paired.groups.items()
    )
    ends_apart = len({int(filled[time].sum()) for time in paired.groups}) > 1
    starts_together = bool(filled[list(paired.groups)].iloc[0].all())
    has_own_lengths = ends_with_its_values and ends_apart and starts_together
    return paired if name_their_signals or has_own_lengths else None
