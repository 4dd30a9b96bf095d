"""Units, however they are spelt. Nothing here converts a value."""

import re
import unicodedata

# Each line is one unit, in lower case and without blanks. The first spelling stands for the others.
_SPELLINGS = """
°c degc deg.c degreec degreesc celsius degcelsius degreecelsius degreescelsius gradc grdc oc ?c
°f degf deg.f degreef degreesf fahrenheit degreesfahrenheit ?f
k kelvin
° deg degree degrees grad
°/s deg/s deg/sec °/sec degree/s degrees/s degrees/second grad/s dps
rad radian radians
rad/s rad/sec
% percent pct perc prozent
rpm 1/min /min u/min r/min rev/min min-1 upm tr/min
km/h kph kmh kmph km/hr kmh-1
mph mi/h miles/h
m/s m/sec mps ms-1
m/s2 m/s/s m/sec2 mps2 ms-2 m/ss
m meter meters metre metres
km kilometer kilometers kilometre kilometres
nm newtonmeter newtonmetre newtonmeters
n newton newtons
v volt volts vdc
a amp amps ampere amperes
w watt watts
kw kilowatt kilowatts
ah amphour amphours
hz hertz 1/s
l liter liters litre litres
l/h l/hr lph
bar bars
kpa
hpa mbar
psi
ns nsec nsecs nanos nanosec nanosecond nanoseconds
us μs usec μsec usecs micros microsec microsecond microseconds
ms msec msecs millis millisec millisecs millisecond milliseconds millisekunden 毫秒 мс
s sec secs second seconds sek sekunde sekunden secondes segundos 秒 сек
min mins minute minutes minuten
h hr hrs hour hours std stunden
d day days
"""
_USUAL = {spelling: line.split()[0] for line in _SPELLINGS.strip().splitlines() for spelling in line.split()}
_NO_UNIT = frozenset(["", "-", "--", "1", "none", "na", "n/a", "nounit", "unitless"])
_BRACKETED = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")


def repaired(text: str) -> str:
    """Undo UTF-8 that was read as a Western code page and saved again, once or twice: `Â°C` gives `°C`."""
    for code_page in ("cp1252", "latin-1", "cp1252"):
        try:
            text = text.encode(code_page).decode("utf-8")
        except UnicodeError:
            continue
    return text


def plain(text: str) -> str:
    """One form for characters that look alike. A character that was lost in saving becomes `?`."""
    alike = repaired(text).translate(str.maketrans("º˚\ufffd\u2212", "°°?-"))
    return unicodedata.normalize("NFKC", alike).replace("\u2212", "-").replace("\ufeff", "")


def usual_unit(unit: str) -> str:
    """The same text for all spellings of a unit; empty for no unit."""
    compact = re.sub(r"[\s_^*·⋅\[\]()]", "", plain(unit)).removesuffix(".")
    if re.fullmatch(r"M(?:W|Wh|V|A|J|N|Nm|Pa|Hz|Ohm|Ω)", compact):
        return compact  # in lower case, mega would be milli
    compact = re.sub(r"^n[.-]m$", "nm", compact.lower())
    return "" if compact in _NO_UNIT else _USUAL.get(compact, compact)


def is_known_unit(unit: str) -> bool:
    return usual_unit(unit) in _USUAL


def units_differ(one: str, other: str) -> bool:
    """False where either is not stated."""
    usual = usual_unit(one), usual_unit(other)
    return all(usual) and usual[0] != usual[1]


def split_unit(name: str) -> tuple[str, str]:
    """`Speed [km/h]` gives `Speed` and `km/h`."""
    match = _BRACKETED.search(name)
    return (name[: match.start()], match[1]) if match else (name, "")
