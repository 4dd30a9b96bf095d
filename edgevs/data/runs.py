"""Examples for a model with a state: runs of ticks that lie a stride apart, as the state steps on the vehicle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from edgevs.data.examples import BUDGET, FEWEST_STRETCHES, Examples, ExampleSource, Pick
from edgevs.data.splitting import Stretch, joined

_COLD_SHARE = 0.1  # more rows, from runs that start in the middle of a drive with nothing in their windows
_FEWEST_HORIZONS = 4  # in a run, where drives must be cut


def draw_runs(
    source: ExampleSource,
    stretches: Sequence[Stretch],
    stride: int,
    horizon: int,
    seed: Sequence[int] = (0,),
    most: int | None = None,
    with_cold_starts: bool = False,
    ticks_between: Literal["none", "one", "all"] = "none",
    context: int = 0,
) -> Examples:
    """A stretch has `stride` runs, each from another first tick. Where they do not all fit, some are drawn.

    Each is led up to by `context` ticks with no truth, where its drive has them. After each step come its
    `ticks_between`, at which the vehicle gives readings too.
    """
    random, most = np.random.default_rng(list(seed)), min(source.room(), most or BUDGET)
    most = max(1, most // {"none": 1, "one": 2, "all": stride}[ticks_between])
    longest = stride * max(most // FEWEST_STRETCHES, _FEWEST_HORIZONS * horizon)
    pieces = list(_pieces(stretches, longest, context))
    picks = source.some_with_truths(pieces, random, most * stride // _FEWEST_HORIZONS)
    ticks = sum(len(pick.stretch) for pick in picks)
    phases = int(np.clip(most * stride // max(ticks, 1), 1, stride))
    phases = 1 if ticks_between == "all" else phases
    picks = [pick._replace(ticks=_runs(len(pick.stretch), stride, phases, random)) for pick in picks]
    is_complete = ticks <= most and sum(len(pick.ticks) for pick in picks) <= most
    if with_cold_starts:
        wanted = _COLD_SHARE * phases / stride / horizon  # runs for each tick
        for pick in list(picks):
            starts = random.integers(len(pick.stretch), size=math.ceil(wanted * len(pick.stretch)))
            picks += [_started_at(pick, int(start), stride, horizon) for start in starts]
    if ticks_between != "none" and stride > 1:
        picks = [_with_ticks_between(pick, stride, ticks_between == "all", random) for pick in picks]
    return source.assemble(picks, stride, is_complete)


def _pieces(stretches: Sequence[Stretch], longest: int, context: int) -> Iterator[Stretch]:
    """Stretches that follow one another within the context are run through as one."""
    rows: list[list[Stretch]] = []
    for stretch in joined(stretches):
        if not rows or rows[-1][-1].drive != stretch.drive or stretch.start - rows[-1][-1].stop > context:
            rows.append([])
        rows[-1].append(stretch)
    for row in rows:
        for piece in replace(row[0], stop=row[-1].stop).cut(longest):
            cut = (replace(own, start=max(own.start, piece.start), stop=min(own.stop, piece.stop)) for own in row)
            if parts := tuple(part for part in cut if part.start < part.stop):
                yield replace(parts[0], start=max(0, parts[0].start - context), stop=parts[-1].stop, parts=parts)


def _with_ticks_between(pick: Pick, stride: int, takes_all: bool, random: np.random.Generator) -> Pick:
    steps = len(pick.ticks)
    between = np.tile(np.arange(1, stride), (steps, 1)) if takes_all else random.integers(1, stride, (steps, 1))
    delays = np.pad(between, ((0, 0), (1, 0)))
    ticks, delays = (pick.ticks[:, None] + delays).ravel(), delays.ravel()
    is_inside = ticks < len(pick.stretch)
    return pick._replace(ticks=ticks[is_inside], delays=delays[is_inside])


def _runs(length: int, stride: int, phases: int, random: np.random.Generator) -> np.ndarray:
    firsts = (random.integers(stride) + np.arange(phases) * stride // phases) % stride
    return np.concatenate([np.arange(first, length, stride) for first in firsts])


def _started_at(pick: Pick, start: int, stride: int, horizon: int) -> Pick:
    """Every recording may start alike, as with a full battery. A vehicle's runtime does not."""
    stretch = replace(pick.stretch, start=pick.stretch.start + start)
    ticks = np.arange(start % stride, min(len(stretch), stride * horizon), stride)
    return Pick(stretch, pick.truths[start:], ticks, is_cold=True)
