"""Examples for a model with a state: runs of ticks that lie a stride apart, as the state steps on the vehicle."""

import math
from collections.abc import Sequence
from dataclasses import replace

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
    with_ticks_between: bool = False,
) -> Examples:
    """A stretch has `stride` runs, each from another first tick. Where they do not all fit, some are drawn."""
    random, most = np.random.default_rng(list(seed)), min(source.room(), most or BUDGET)
    if with_ticks_between:  # they make half of the rows
        most, horizon = most // 2, horizon // 2
    longest = stride * max(most // FEWEST_STRETCHES, _FEWEST_HORIZONS * horizon)
    pieces = [piece for stretch in joined(stretches) for piece in stretch.cut(longest)]
    picks = source.some_with_truths(pieces, random, most * stride // _FEWEST_HORIZONS)
    ticks = sum(len(pick.stretch) for pick in picks)
    phases = int(np.clip(most * stride // max(ticks, 1), 1, stride))
    picks = [pick._replace(ticks=_runs(len(pick.stretch), stride, phases, random)) for pick in picks]
    is_complete = ticks <= most and sum(len(pick.ticks) for pick in picks) <= most
    if with_cold_starts:
        wanted = _COLD_SHARE * phases / stride / horizon  # runs for each tick
        for pick in list(picks):
            starts = random.integers(len(pick.stretch), size=math.ceil(wanted * len(pick.stretch)))
            picks += [_started_at(pick, int(start), stride, horizon) for start in starts]
    if with_ticks_between and stride > 1:
        picks = [_with_ticks_between(pick, stride, random) for pick in picks]
    return source.assemble(picks, stride, is_complete)


def _with_ticks_between(pick: Pick, stride: int, random: np.random.Generator) -> Pick:
    """After each step, one of the ticks before the next, at which the vehicle gives readings too."""
    delays = np.zeros(2 * len(pick.ticks), np.intp)
    delays[1::2] = random.integers(1, stride, len(pick.ticks))
    ticks = pick.ticks.repeat(2) + delays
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
