"""How wide a reading's interval is."""

from bisect import bisect
from collections.abc import Sequence

from edgevs_runtime.bundle.manifest import Interval


def least_half_width(interval: Interval, at_fault: Sequence[bool], messages: Sequence[str]) -> float:
    """What faulty inputs cost. Whatever the fault, an input is trusted no more than a missing one."""
    inputs = zip(messages, interval.if_silent, at_fault, strict=True)
    by_lost_message = {message: width for message, width, is_lost in inputs if is_lost}
    widths = list(by_lost_message.values())
    if len(by_lost_message) >= 2:
        most_measured = len(interval.by_missing)
        widths.append(interval.by_missing[min(len(by_lost_message), most_measured) - 1])
    return max(widths, default=0.0)


def half_width(interval: Interval, estimate: float) -> float:
    knots, widths = interval.estimates, interval.half_widths
    above = bisect(knots, estimate)
    if above in (0, len(knots)):
        return widths[min(above, len(knots) - 1)]
    share = (estimate - knots[above - 1]) / (knots[above] - knots[above - 1])
    return widths[above - 1] + share * (widths[above] - widths[above - 1])
