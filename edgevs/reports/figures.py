"""Numbers as people read them, in the terminal and in reports."""


def number(value: float | None, unit: str = "", digits: int = 3) -> str:
    if value is None:
        return "-"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"
    return f"{text} {unit}".strip()


def percent(share: float | None) -> str:
    """Never rounded to all or to nothing."""
    if share is None:
        return "-"
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def size(count: float | None) -> str:
    if count is None:
        return "-"
    unit, step = next(
        (unit, step) for unit, step in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)) if count >= step or step == 1e3
    )
    return number(count / step, unit)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    unit, step = next(
        pair
        for pair in (("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))
        if seconds >= 2 * pair[1] or pair[1] == 1
    )
    return number(seconds / step, unit)
