"""Dates whose words are not English."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

# How each month's name begins, without accents: in English, German, Dutch, the Scandinavian languages, French,
# Spanish, Portuguese, Italian, Polish, Turkish and Russian.
_BEGINNINGS = {
    "Jan": "jan ene gen sty oca янв",
    "Feb": "feb fev lut sub фев",
    "Mar": "mar mrz mrt maa мар",
    "Apr": "apr avr abr kwi nis апр",
    "May": "may mai maj mei mag маи мая",
    "Jun": "jun juin giu cze haz июн",
    "Jul": "jul juil lug lip tem июл",
    "Aug": "aug aou ago sie agu авг",
    "Sep": "sep set wrz eyl сен",
    "Oct": "oct okt ott out paz eki окт",
    "Nov": "nov lis kas ноя",
    "Dec": "dec dez dic des gru ara дек",
}
_DATE = re.compile(
    r"^(?:[^\W\d]+\.?,? +)?(\d\d?)(?: de |[-/. ]+)([^\W\d]{3,})(?:\.? del? |[-/., ]+)(\d{4}|\d\d(?![\d:]))"
)
_EAST_ASIAN = r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일] ?"


def in_english(texts: Any, sample: list[str]) -> Any:
    """A pandas series, in which `14-ago.-2024 3:00 p. m.` becomes `14 Aug 2024 3:00 PM`."""
    if any(map(_DATE.match, sample)):
        texts = texts.str.replace(_DATE, lambda date: f"{date[1]} {_month(date[2])} {date[3]}", regex=True)
    if any(re.match(_EAST_ASIAN, text) for text in sample):
        texts = texts.str.replace(_EAST_ASIAN, r"\1-\2-\3 ", regex=True).str.strip()
    if any(re.search(r"[ap]\.\s?m\.$", text) for text in sample):
        texts = texts.str.replace(re.compile(r"\s?([ap])\.\s?m\.$"), lambda half: f" {half[1].upper()}M", regex=True)
    return texts


@lru_cache(maxsize=256)
def _month(word: str) -> str:
    bare = "".join(letter for letter in unicodedata.normalize("NFD", word.lower()) if not unicodedata.combining(letter))
    if bare.startswith("marras"):  # Finnish for November, and no March
        return word
    return next((month for month, starts in _BEGINNINGS.items() if bare.startswith(tuple(starts.split()))), word)
