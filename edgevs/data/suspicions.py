"""What `train` notices about a physical sensor without being told: that it seems broken, or that it is a class."""

import json
import logging
import math
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.examples import thinned
from edgevs.data.store import StoredDrive
from edgevs.data.truths import file_names, held_values, true_values
from edgevs_runtime.base.errors import listed
from edgevs_runtime.bundle.spec import Ignored
from edgevs_runtime.bundle.truth import is_about, seconds_into

log = logging.getLogger("edgevs")
_FEWEST_TICKS = 6  # shorter ones are left out as corrupt spikes anyway
_LEAP = 0.1  # of the drive's range
_FLAT = 0.02  # likewise
_SETTLING = 10  # one part in so many of a stretch may still move, since control units filter their sensors
_SUDDEN = 3  # times the step before it
_FAR, _FAR_FOR_A_WHOLE_DRIVE = 0.1, 0.5  # of the range of all else. A whole drive has no leap to show
_FAR_STEPS = 3  # times the larger of its usual steps, since a coarse sensor moves in leaps
_SAMPLE = 200_000
_MOST_LEVELS = 20
_MOST_LIKELY_CLASSES = 16
_TO_PASTE = {"keeps_lines": True}


class Flat(NamedTuple):
    """A stretch between leaps in which a sensor barely moves."""

    stored: StoredDrive
    start: float  # seconds into the drive
    stop: float
    level: float
    tolerance: float
    is_whole_drive: bool


class Breakage(NamedTuple):
    stretches: list[Flat]  # all at one level
    low: float  # of all else
    high: float


class _Survey(NamedTuple):
    flats: list[Flat]
    values: np.ndarray  # a sample
    steps: np.ndarray  # a sample of those that are not 0
    drives: int


def looks_like_a_class(corpus: Corpus, name: str) -> bool:
    signal, profile = corpus.signals[name], corpus.profile(name)
    is_numbering = not signal.unit.strip(" -") and profile.low in (-1, 0, 1)
    if not (signal.has_states or is_numbering):
        return False
    values = held_values(corpus, name, _MOST_LIKELY_CLASSES) or []
    if len(values) < 2 or not all(value.is_integer() for value in values):
        return False
    truths = (series.values[~np.isnan(series.values)] for _, series in true_values(corpus, name))
    among, counts = zip(*((np.isin(own, values).sum(), len(own)) for own in truths), strict=True)
    return sum(among) > 0.9 * sum(counts)


def point_out_class(name: str) -> None:
    log.warning(
        "%s looks like a gear, a mode or a flag, but is estimated as a quantity, with values in between. "
        'To get only its classes, train with --spec FILE and these lines in it:\n[sensor.%s]\nkind = "class"',
        name,
        _quoted(name),
        extra=_TO_PASTE,
    )


def find_breakages(corpus: Corpus, name: str) -> list[Breakage]:
    """Leaps to a constant that is far from all else. One that most drives have is how the sensor works."""
    found: list[Breakage] = []
    while len(found) < _MOST_LEVELS:  # a fault distorts its drive's range, so the next is looked for without it
        known = [flat for breakage in found for flat in breakage.stretches]
        if (breakage := _outermost_breakage(_surveyed(corpus, name, known))) is None:
            break
        found.append(breakage)
    return found


def _surveyed(corpus: Corpus, name: str, left_out: list[Flat]) -> _Survey:
    flats, samples, steps = list[Flat](), [], []
    for stored, series in true_values(corpus, name):
        seconds, is_kept = seconds_into(series.ticks, corpus.period), np.isfinite(series.values)
        for flat in (flat for flat in left_out if flat.stored is stored):
            is_kept &= (seconds < flat.start) | (seconds > flat.stop)
        if len(values := series.values[is_kept]) < _FEWEST_TICKS:
            continue
        flats += _flats(stored, seconds[is_kept], values)
        samples.append(thinned(values, _SAMPLE // len(corpus.drives) + 100))
        moves = np.abs(np.diff(values))
        steps.append(thinned(moves[moves > 0], 1000))
    return _Survey(flats, np.concatenate([[], *samples]), np.concatenate([[], *steps]), len(samples))


def _outermost_breakage(survey: _Survey) -> Breakage | None:
    flats, values, steps, drives = survey
    if not flats or not len(steps):
        return None
    middle, usual_step = np.median(values), np.quantile(steps, 0.75, method="lower")
    for _ in range(_MOST_LEVELS):
        if not flats:
            break
        outermost = max(flats, key=lambda flat: abs(flat.level - middle))
        alike = [flat for flat in flats if abs(flat.level - outermost.level) <= outermost.tolerance]
        flats = [flat for flat in flats if abs(flat.level - outermost.level) > outermost.tolerance]
        rest = values[np.abs(values - outermost.level) > outermost.tolerance]
        if not len(rest):
            break
        low, high = np.quantile(rest, [0.001, 0.999]).tolist()
        far = (high - low) * (_FAR_FOR_A_WHOLE_DRIVE if all(flat.is_whole_drive for flat in alike) else _FAR)
        is_far = max(low - outermost.level, outermost.level - high) > max(far, _FAR_STEPS * usual_step)
        if is_far and len({flat.stored for flat in alike}) <= max(drives / 2, 2):
            return Breakage(alike, low, high)
    return None


def _flats(stored: StoredDrive, seconds: np.ndarray, values: np.ndarray) -> Iterator[Flat]:
    ordered = np.sort(values)
    extent = float(ordered[-_FEWEST_TICKS] - ordered[_FEWEST_TICKS - 1]) if len(values) > 2 * _FEWEST_TICKS else 0.0
    steps = np.abs(np.diff(values, prepend=values[0]))  # to each value
    is_leap = steps > _LEAP * extent
    for start, stop in pairwise([0, *np.flatnonzero(is_leap).tolist(), len(values)]):
        settled = values[start + (stop - start) // _SETTLING : stop]
        if stop - start < _FEWEST_TICKS or np.ptp(settled) > _FLAT * extent:
            continue
        onset = start
        while onset and is_leap[onset - 1]:
            onset -= 1
        if onset and steps[onset] < _SUDDEN * steps[onset - 1]:  # a real value that runs into the sensor's limit
            continue
        level = float(np.median(settled))
        tolerance = max(_FLAT * extent, 1e-6 * abs(level))
        yield Flat(stored, seconds[onset], seconds[stop - 1], level, tolerance, stop - start == len(values))


def warn_of_breakages(corpus: Corpus, name: str) -> None:
    if not (breakages := find_breakages(corpus, name)):
        return
    stretches = [flat for breakage in breakages for flat in breakage.stretches]
    low, high = breakages[-1].low, breakages[-1].high
    places = [f"at {f.level:.6g} in {f.stored.drive.name} from {f.start:g} to {f.stop:g} s" for f in stretches]
    below = [_between(flat.level, low) for flat in stretches if flat.level < low]
    above = [_between(flat.level, high) for flat in stretches if flat.level > high]
    lowest, highest = max(below, default=-math.inf), min(above, default=math.inf)
    lines = [f"[sensor.{_quoted(name)}]", f"valid = [{lowest:.10g}, {highest:.10g}]"]
    if len(stretches) <= 4:
        lines.append(f"ignore = [{', '.join(_ignore_entry(corpus, flat) for flat in stretches)}]")
    log.warning(
        "the physical sensor %s seems broken: it stays %s, and is between %.4g and %.4g otherwise. "
        "If so, train with --spec FILE and these lines in it:\n%s",
        name,
        listed(places),
        low,
        high,
        "\n".join(lines),
        extra=_TO_PASTE,
    )


def _between(broken: float, healthy: float) -> float:
    """A round number near the middle."""
    return round((broken + healthy) / 2, -math.floor(math.log10(abs(healthy - broken) / 4)))


def _ignore_entry(corpus: Corpus, flat: Flat) -> str:
    """With the shortest name that fits this drive alone."""
    path = Path(flat.stored.drive.sources[0].path)
    names = [path.name.partition(".")[0], path.stem, path.name, f"{path.parent.name}/{path.name}"]
    alone = (n for n in names if sum(is_about(Ignored(n), file_names(stored)) for stored in corpus.drives) == 1)
    start, stop = math.floor(flat.start), math.floor(flat.stop) + 1
    return f"{{ drive = {_quoted(next(alone, path.as_posix()))}, from = {start}, to = {stop} }}"


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
