"""What a column's name and unit say about time."""

import re

from edgevs_runtime.base.units import is_known_unit, split_unit
from edgevs_runtime.recordings.tables import stamps
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.naming import words_of
from edgevs_runtime.recordings.tables.stamps import scale_of

_PLAIN_NAME = re.compile(
    r"(?:(?:elapsed|abs|absolute|rel|relative|unix|epoch|log)[ _]?)?"
    r"(?:t|time|times|time[ _]?stamps?|date|date[ _/]?time|zeit|datum|uhrzeit|temps|seconds|epoch|elapsed|millis)"
    r"(?:[ _/]*[\[(]?(?P<unit>n?s|ms|us|µs|sec|secs|seconds|min|h|utc)[\])]?)?",
    re.IGNORECASE,
)
_TIME_WORD = re.compile(
    r".*(?:time|zeit|tijd|时间|時間|時刻|시간).*|t|ts|stamp|utc|clock|epoch|elapsed|ticks?|tod|i?tow|"
    r"date|datum|temps|heure|tiempo|tempo|hora|tid|tout|aika|czas|čas|время"
)


def split_hint(hint: str) -> tuple[str, str]:
    """`COLUMN` or `COLUMN=UNIT`, where a column's name may have an equals sign of its own."""
    name, _, unit = hint.rpartition("=")
    unit = unit.strip()
    return (name.strip(), unit) if name and (scale_of(unit) or unit in stamps.FORMS) else (hint.strip(), "")


def stated_unit(header: Header, column: int) -> str:
    """The unit of time in a column's name, or under it; empty if there is none."""
    name, below = header.names[column], header.units[column]
    stem, bracketed = split_unit(name)
    if name.strip().lower() in ("ts", "times"):  # the s is no unit
        name = ""
    match, words = _PLAIN_NAME.fullmatch(name.strip()), words_of(stem)
    spelt_out = [
        word
        for word in [*words[-1:], *(word for word in words if len(word) > 3)]
        if not re.fullmatch(r"\d*d|day", word)
    ]
    places = [bracketed, (match and match["unit"]) or "", below, *bracketed.split(), *below.split(), *spelt_out]
    for text in places:
        if re.fullmatch(r"(?i)hhmmss(?:\.[sf]+)?", text):
            return "hhmmss"
        if scale_of(text):
            return text
    return ""


def has_plain_name(header: Header, column: int) -> bool:
    name = header.names[column].strip()
    if name == "T":  # a temperature
        return False
    is_stem_plain = _PLAIN_NAME.fullmatch(split_unit(name)[0]) and stated_unit(header, column)
    return bool(_PLAIN_NAME.fullmatch(name) or is_stem_plain)


def may_be_time(header: Header, column: int) -> bool:
    """By its name and unit alone."""
    stem, bracketed = split_unit(header.names[column])
    if stated_unit(header, column):
        return True
    if is_known_unit(bracketed) or is_known_unit(header.units[column]) or stem.strip() == "T":
        return False
    return words_of(stem) == ["x", "value"] or has_time_word(stem)


def has_time_word(name: str) -> bool:
    return any(map(_TIME_WORD.fullmatch, words_of(name)))


def former_clock(header: Header, dated: list[int]) -> str:
    """Release 1.0 knew only plain names and dates, and took a unit that is spelt out for seconds."""
    named = [c for c in header.columns if _PLAIN_NAME.fullmatch(header.names[c].strip()) and header.names[c] != "T"]
    if not named + dated:
        return "none"
    column = (named + dated)[0]
    is_spelt_out = len(header.units[column]) > 2 and header.units[column] != "min" and column not in dated
    return header.names[column] + ("=s" if is_spelt_out else "")
