"""When two names are one name."""

import re

from edgevs_runtime.base.units import plain, split_unit, usual_unit

_LONGEST_SYMBOL = 3  # up to this length case has a meaning, as in T and t


def _parts(name: str) -> tuple[str, str, str]:
    """`Speed [km/h] #2` gives `Speed`, `km/h` and `#2`."""
    match = re.search(r" ?(#\d+)$", name)
    stem, unit = split_unit(plain(name[: match.start()] if match else name))
    return stem, unit, match[1] if match else ""


def spelling(name: str) -> str:
    """Equal for names that differ only in blanks, case, encoding, kind of brackets, or how the unit is spelt."""
    stem, unit, number = _parts(name)
    stem = re.sub(r"[\s_]", "", stem)
    return f"{stem.casefold() if len(stem) > _LONGEST_SYMBOL else stem}[{usual_unit(unit)}]{number}"


def answers_to(name: str, typed: str) -> bool:
    """Whether `typed` is the name, give or take case, blanks, punctuation, and its unit."""
    stem, _, number = _parts(name)
    wanted = _letters(typed)
    return bool(wanted) and wanted in map(_letters, (name, stem, stem + number, without_device(stem)))


def without_device(name: str) -> str:
    """Calibration tools write a channel's device after a backslash."""
    return name.partition("\\")[0]


def _letters(text: str) -> str:
    return re.sub(r"[\s_.,:\[\]()]|(?<=\w)-(?=[^\W\d])", "", plain(text)).casefold()
