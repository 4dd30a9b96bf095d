"""A header of two rows, whose upper cells each stand over several columns, as merged cells do in a spreadsheet."""

import re
from collections import Counter
from itertools import accumulate

from edgevs_runtime.base.units import is_known_unit

_OF_A_CLOCK = re.compile(r"(?i)time|zeit|^t\b")


def merged_names(upper: list[str], lower: list[str]) -> tuple[list[str], list[str]] | None:
    """The names and the units in two rows of text, or None if they are no such header.

    A name has its group in front where it would otherwise be repeated.
    """
    if not any(upper) or any(upper[len(lower) :]):
        return None
    upper = (upper + [""] * len(lower))[: len(lower)]
    groups = [upper[0], *accumulate(upper[1:], _group_of)]
    counts = Counter(lower)
    widths = Counter(group for group, cell in zip(groups, lower, strict=True) if cell)
    names, units = [], []
    for above, group, cell in zip(upper, groups, lower, strict=True):
        is_named_above = not cell or (bool(above) and widths[group] == 1 and _is_unit(cell))
        own = f"{group}.{cell}" if group and counts[cell] > 1 else cell
        names.append(above if is_named_above else own)
        units.append(cell if is_named_above else "")

    cells = list(filter(None, lower[1:]))
    is_grouped = 2 * sum(width for width in widths.values() if width > 1) >= len(cells) > 1
    is_setting = len(set(filter(None, upper[1:]))) < 2 and not _OF_A_CLOCK.search(upper[0])  # or a title
    are_units = 3 * sum(map(_is_unit, cells)) > len(cells)
    are_distinct = all(count == 1 for name, count in Counter(names).items() if name)
    return (names, units) if is_grouped and are_distinct and not is_setting and not are_units else None


def _group_of(before: str, cell: str) -> str:
    return cell or before


def _is_unit(cell: str) -> bool:
    return is_known_unit(cell) or bool(re.fullmatch(r"[\[(].*[\])]", cell))
