"""What the lines above a table say of it: the names of its columns, and the time from row to row."""

import re
from collections.abc import Iterable

from edgevs_runtime.base.units import split_unit

_SETTING = re.compile(r"""[\s#%"/*]*([^\W\d][^:=,;\t"]*?)"?\s*[:=,;\t][\s:=,;"]*(.*?)[\s,;"]*""")
_OF_SAMPLING = r"(?:sampl(?:e|ing)|log(?:ging)?|scan|record(?:ing)?|data|acquisition|measurement|output|abtast|mess)"
_INTERVAL = re.compile(
    rf"dt|ts|delta[xt]|timestep|sampletime|abtastzeit|(?:{_OF_SAMPLING}|time|x)?(?:intervall?|increment)|"
    rf"{_OF_SAMPLING}(?:period|step)"
)
_RATE = re.compile(rf"fs|samplespersec(?:ond)?|{_OF_SAMPLING}(?:rate|freq|frequency|frequenz)")
_SECONDS = {"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6, "min": 60}
_HERTZ = {"hz": 1, "khz": 1e3, "s/s": 1, "sa/s": 1, "sps": 1, "samples/s": 1, "1/s": 1, "ks/s": 1e3}
_FOR_NAMES = re.compile(r"(?:channel|column|col|ch|signal|parameter|variable|field|kanal|spalte)?(?:name|label|title)?")


def settings_in(lines: Iterable[str]) -> list[tuple[str, str]]:
    """The keys and values of lines such as `Rate: 100 Hz`."""
    matches = (_SETTING.fullmatch(line) for line in lines if len(line) < 300)
    return [(match[1], match[2]) for match in matches if match and match[2]]


def _bare(key: str) -> str:
    return re.sub(r"[\W\d_]", "", split_unit(key)[0]).lower()


def stated_step(settings: Iterable[tuple[str, str]]) -> float | None:
    """Seconds from row to row, where all settings that speak of it agree."""
    steps = set()
    for key, value in settings:
        is_rate, is_interval = _RATE.fullmatch(_bare(key)), _INTERVAL.fullmatch(_bare(key))
        match = re.match(r'(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(?![\d:.-])[\s,;"]*([^\d\s,;"][^\s,;"]*)?', value)
        if not (is_rate or is_interval) or not match or not (number := float(match[1].replace(",", "."))):
            continue
        unit = (match[2] or split_unit(key)[1] or ("hz" if is_rate else "s")).strip("[]()").lower()
        if unit in _HERTZ:
            steps.add(1 / (number * _HERTZ[unit]))
        elif unit in _SECONDS:
            steps.add(number * _SECONDS[unit])
    return step if len(steps) == 1 and 1e-6 <= (step := steps.pop()) <= 1e6 else None


def listed_names(lines: list[str], counts: tuple[int, ...]) -> tuple[list[str], list[str]]:
    """The names and units of a table without a header, where one of `counts` of them is listed above it."""
    lists: dict[str, list[str]] = {}
    for key, value in settings_in(lines):
        lists.setdefault(_bare(key), []).append(value)
    bare = [line.strip(' \t#%,;"') for line in lines]
    bare = [re.sub(r"^\d+[.:)=,;\s]+", "", line) for line in bare if line]
    heading = max((place for place, line in enumerate(bare) if re.search(r"^\[.*\]$|[:=]", line)), default=-1)
    choices = [values for key, values in lists.items() if _FOR_NAMES.fullmatch(key)]
    choices += [bare[heading + 1 :]] if len(bare) > heading + 2 else []  # a single line is a title
    for count in counts:
        for names in choices:
            if len(names) == count and all(re.search(r"[^\W\d]", name) for name in names):
                units = next((own for key, own in lists.items() if key.endswith(("unit", "units"))), [])
                return names, units if len(units) == count else [""] * count
    return [], []
