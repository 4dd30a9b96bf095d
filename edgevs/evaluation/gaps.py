"""The times for which a vehicle was off, with a sensor's truth and its inputs on both sides."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.examples import ExampleSource, Pick
from edgevs.data.splitting import Stretch
from edgevs.evaluation.parking import Gap
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.succession import in_order_of_time
from edgevs_runtime.ticks.history import PRESENT

SHORTEST_PARKING = 40 * SECOND  # a state outlasts a shorter gap
_MOST_GAPS = 400
_EDGE_TICKS, _EDGE_SECONDS = 16, 15  # on each side of a gap, the longer of these is searched for values
_TRUTH_WITHIN = 0.25  # of the time off: a truth that lies farther from the gap says too little of it


class Segment(NamedTuple):
    """Ticks without a jump of the clock."""

    drive: int
    start: int  # among those of its drive
    stop: int
    first: int  # on the clock


def segments_of(corpus: Corpus, drive: int, any_signal: str) -> list[Segment]:
    stored, segments = corpus.drives[drive], list[Segment]()
    for start, ticks in stored.read([any_signal], 0, len(stored)):
        if ticks.starts_segment or not segments:
            segments.append(Segment(drive, start, start, ticks.first))
        segments[-1] = segments[-1]._replace(stop=start + len(ticks))
    return segments


def around_gaps(corpus: Corpus, segments: Sequence[list[Segment]], same_vehicle: bool) -> list[tuple[Segment, Segment]]:
    """From each drive's segments: those before and after each long gap."""
    if same_vehicle:
        numbers = {id(stored.drive): number for number, stored in enumerate(corpus.drives)}
        ordered = in_order_of_time([stored.drive for stored in corpus.drives])
        segments = [[segment for drive in ordered for segment in segments[numbers[id(drive)]]]]
    pairs = [pair for own in segments for pair in pairwise(own) if _off(*pair) * corpus.period >= SHORTEST_PARKING]
    return pairs[:: -(-len(pairs) // _MOST_GAPS)] if pairs else []


def _off(earlier: Segment, later: Segment) -> int:
    return later.first - (earlier.first + earlier.stop - earlier.start - 1)


def measured_gaps(source: ExampleSource, sensor: str, pairs: Sequence[tuple[Segment, Segment]]) -> list[Gap]:
    """Those with a truth on both sides. `source` has the sensor's inputs."""
    edge = max(_EDGE_TICKS, _EDGE_SECONDS * SECOND // source.corpus.period)
    gaps = []
    for earlier, later in pairs:
        off = _off(earlier, later)
        count = min(edge, max(round(_TRUTH_WITHIN * off), 1))
        last = Stretch(earlier.drive, max(earlier.stop - count, earlier.start), earlier.stop, 0)
        first = Stretch(later.drive, later.start, min(later.start + count, later.stop), 0)
        stop, start = _nearest(source, sensor, last, -1), _nearest(source, sensor, first, 1)
        if stop and start:
            gaps.append(Gap(off, stop[0], start[0], stop[1], start[1]))
    return gaps


def _nearest(source: ExampleSource, sensor: str, stretch: Stretch, step: int) -> tuple[float, np.ndarray] | None:
    """The truth and the inputs, at the first tick with the most inputs when going by `step`. The vehicle waits so."""
    pick = Pick(stretch, source.truths(stretch), np.arange(len(stretch)))
    examples = source.assemble([pick], stride=0, is_complete=True)
    truths, windows = examples.truths[::step, list(source.sensors).index(sensor), -1], examples.windows[::step]
    known = np.flatnonzero(~np.isnan(truths))
    if not len(known):
        return None
    row = windows[..., PRESENT].sum(axis=1).argmax()
    inputs = np.where(windows[row, :, PRESENT] > 0, windows[row, :, source.window.ticks - 1], np.nan)
    return float(truths[known[np.abs(known - row).argmin()]]), inputs.astype(float)
