"""The offset and the drift between two clocks, from a quantity that both recorded.

First the whole curves are laid over each other at every shift and a range of drifts. Then the overlap is cut into
pieces, each finds its own best shift, and the answer is a line through those. Their scatter tells how sure it is.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.references.curves import Curve, correlations

LEAST_CORRELATION = 0.8
MOST_DRIFT = 2000e-6
MOST_UNCERTAINTY = 0.5  # seconds
_USUAL_DRIFT = 300e-6  # what is expected of a clock where the curves do not tell
_LEAST_OVERLAP = 0.2  # of the shorter curve
_COARSE_CELLS, _FINE_CELLS = 16_000, 200_000
_PIECES = 12
_CANDIDATES = 4
_EXACT = 1e-7  # a misfit below this is rounding
_LIVELIER = "Choose a quantity that changes quickly and all through the drive"


class PoorMatch(Exception):
    """Why two curves are not taken to match, and what to do about it."""


@dataclass(frozen=True)
class Match:
    """Times are microseconds on the reference's clock."""

    first: int  # the stretch in which the match holds
    last: int
    offset: float  # seconds by which the reference's clock is ahead at `first`
    drift: float  # ppm by which it runs fast
    correlation: float
    uncertainty: float  # seconds, at the worse end: twice the standard error
    is_cut_short: bool  # whether the curves disagree before `first` or after `last`

    def on_drive_clock(self, times: np.ndarray) -> np.ndarray:
        return self.first - self.offset * SECOND + (times - self.first) / (1 + self.drift / 1e6)


@dataclass(frozen=True)
class _Line:
    """The drive's time for a time of the reference, each in seconds from its curve's start."""

    shift: float
    slope: float
    sign: float  # -1 where one curve is the other upside down

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.shift + times * (1 + self.slope)


@dataclass(frozen=True)
class _Piece:
    start: float
    stop: float
    centre: float  # of its changes, which are what tells the shift
    shift: float  # beyond the line's; NaN where the piece does not tell
    sharpness: float  # the further shift that would double its misfit
    is_unlike: bool  # whether the curves do different things in it


@dataclass(frozen=True)
class _Fit:
    line: _Line
    correlation: float
    pieces: list[_Piece]
    agree: list[_Piece]
    uncertainty: float

    @property
    def misfit(self) -> float:
        return 1 - self.correlation**2 + _EXACT

    @property
    def disagree(self) -> list[_Piece]:
        return [p for p in self.pieces if p not in self.agree and (p.is_unlike or not math.isnan(p.shift))]


def match(drive: Curve, reference: Curve) -> Match:
    for curve, side in ((drive, "drive"), (reference, "reference")):
        if curve.is_flat:
            raise PoorMatch(f"it never changes in the {side}. Choose a quantity that does")
    cycle = max(drive.cycle, reference.cycle)
    cell = max(cycle, max(drive.span, reference.span) / _COARSE_CELLS)
    if min(drive.span, reference.span) < 30 * cell:
        raise PoorMatch("one of them has too few values. Record for longer, or choose a faster signal")
    fits = [_refined(drive, reference, line, cell) for line in _candidates(drive, reference, cell)]
    if not fits:
        raise PoorMatch("they never change at the same time. Check that both files are of the same drive")
    best = min(fits, key=lambda fit: fit.misfit)
    _check(best, fits, cell, min(drive.span, reference.span))
    start, stop = _trusted(best, reference.span)
    first = reference.start + round(start * SECOND)
    offset = (first - drive.start) / SECOND - float(best.line.at(np.array(start)))
    drift = (1 / (1 + best.line.slope) - 1) * 1e6
    is_cut_short = (start, stop) != (0, reference.span)
    last = reference.start + round(stop * SECOND)
    correlation = math.copysign(best.correlation, best.line.sign)
    return Match(first, last, offset, drift, correlation, best.uncertainty, is_cut_short)


def _check(best: _Fit, fits: list[_Fit], cell: float, shorter_span: float) -> None:
    if best.correlation < LEAST_CORRELATION:
        raise PoorMatch(
            f"their best correlation is {best.correlation:.2f}, and {LEAST_CORRELATION} is needed. "
            "Check that both show the same quantity, and that both files are of the same drive"
        )
    if len(best.disagree) > len(best.agree) / 3:
        raise PoorMatch(
            f"no one offset and drift fits: {len(best.disagree)} of {len(best.pieces)} pieces disagree. Check that "
            "both show the same quantity of the same drive; if a clock jumps, split the reference there"
        )
    middle = np.array((best.pieces[0].start + best.pieces[-1].stop) / 2)
    for rival in fits:
        apart = abs(float(rival.line.at(middle) - best.line.at(middle)))
        if apart > max(2 * cell, MOST_UNCERTAINTY) and rival.misfit < 1.5 * best.misfit:
            raise PoorMatch(
                f"they match about as well at offsets {apart:.3g} s apart. "
                "Choose a quantity that does not repeat itself"
            )
    if best.uncertainty > MOST_UNCERTAINTY:
        known = f"to within {best.uncertainty:.2g} s only" if best.agree else "nowhere"
        raise PoorMatch(f"they fix the time {known}. {_LIVELIER}")
    # One run-up or one stop looks much like another, of any drive.
    overlap = (best.pieces[-1].stop - best.pieces[0].start) / shorter_span
    is_close_throughout = overlap > 0.8 and best.correlation > 0.99
    if best.line.sign < 0 and overlap <= 0.8 and best.correlation <= 0.99:
        raise PoorMatch(
            "their best match is of a part only, and upside down, which may be chance. "
            "Check that both files are of the same drive"
        )
    if len(best.agree) < _PIECES / 2 and not is_close_throughout:
        raise PoorMatch(
            f"their best match rests on {len(best.agree)} of {len(best.pieces)} pieces, which may be chance. "
            f"Check that both files are of the same drive. {_LIVELIER}"
        )


def _trusted(fit: _Fit, span: float) -> tuple[float, float]:
    """Where pieces disagree at an end, a clock may have jumped, perhaps within the last piece that agrees."""
    first, last = fit.agree[0], fit.agree[-1]
    start = first.stop if any(piece.start < first.start for piece in fit.disagree) else 0.0
    stop = last.start if any(piece.start > last.start for piece in fit.disagree) else span
    return start, stop


def _candidates(drive: Curve, reference: Curve, cell: float) -> list[_Line]:
    """The best few ways to lay the whole curves over each other."""
    drive_means = drive.means(np.arange(0, drive.span, cell), 2 * cell)
    cells = np.arange(0, reference.span, cell)
    middle = cells[len(cells) // 2]
    steps = min(int(MOST_DRIFT * min(drive.span, reference.span) / (2 * cell)), 10)
    found: list[tuple[float, float, _Line]] = []
    for slope in np.linspace(-MOST_DRIFT, MOST_DRIFT, 2 * steps + 1) if steps else [0.0]:
        means = reference.means(middle + (cells - middle) / (1 + slope), 2 * cell)
        r, pairs = correlations(drive_means, means, least_variance=0.02)
        overlap = pairs / max(min(np.isfinite(means).sum(), np.isfinite(drive_means).sum()), 1)
        # A short overlap matches by chance more easily than a long one.
        evidence = np.where(overlap >= _LEAST_OVERLAP, -np.log(1.001 - r**2) * np.sqrt(overlap), 0)
        peaks = 1 + np.flatnonzero((evidence[1:-1] >= evidence[:-2]) & (evidence[1:-1] > evidence[2:]))
        for place in sorted(peaks.tolist(), key=lambda place: -evidence[place])[:_CANDIDATES]:
            shift = (place - len(cells) + 1) * cell - middle * slope
            overlap_middle = (max(-shift, 0) + min(drive.span - shift, reference.span)) / 2
            found.append((evidence[place], overlap_middle, _Line(shift, float(slope), np.sign(r[place]))))
    found.sort(key=lambda entry: -entry[0])
    lines: list[_Line] = []
    for strength, centre, line in found:
        is_new = all(abs(line.at(np.array(centre)) - other.at(np.array(centre))) > 4 * cell for other in lines)
        if is_new and strength > max(0.5 * found[0][0], 0) and len(lines) < _CANDIDATES:
            lines.append(line)
    return lines


def _refined(drive: Curve, reference: Curve, line: _Line, cell: float) -> _Fit:
    cycle = max(drive.cycle, reference.cycle)
    start, stop = max(-line.shift, 0), min((drive.span - line.shift) / (1 + line.slope), reference.span)
    step = max(cycle / 4, (stop - start) / _FINE_CELLS)
    width = max(2 * cycle, 2 * step, min(0.05, (stop - start) / 1000))  # it also smooths over vibration and noise
    times = np.arange(start, stop, step)
    ours = line.sign * reference.means(times, width)
    reach = math.ceil(max(8 * cell, min(5.0, (stop - start) / _PIECES)) / step)
    padded = start + step * np.arange(-reach, len(times) + reach)
    count = int(np.clip((stop - start) / (20 * cycle), 1, _PIECES))
    bounds = np.linspace(0, len(times), count + 1).astype(int).tolist()
    for _ in range(3):
        theirs = drive.means(line.at(padded), width)
        residuals = _residuals(ours, theirs[reach:-reach])
        parts = list(map(slice, bounds[:-1], bounds[1:]))
        noise = float(np.median([_power(residuals[part]) for part in parts]))
        pieces = [
            _piece(times[part], ours[part], theirs[part.start : part.stop + 2 * reach], _power(residuals[part]), noise)
            for part in parts
        ]
        agree = _consensus(pieces, line.slope, cycle)
        line, uncertainty = _through(agree, line, cycle, (start, stop))
    residuals = _residuals(ours, drive.means(line.at(times), width))
    known = np.isfinite(residuals)
    unexplained = _power(residuals) / max(float(np.var(ours[known])), _EXACT) if known.any() else 1.0
    return _Fit(line, math.sqrt(max(1 - unexplained, 0)), pieces, agree, uncertainty)


def _power(series: np.ndarray) -> float:
    known = series[np.isfinite(series)]
    return float(np.mean(known**2)) if len(known) else 0.0


def _residuals(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """What is left of one curve after the best scale and offset of the other."""
    known = np.isfinite(ours + theirs)
    if known.sum() < 3:
        return np.full(len(ours), np.nan)
    ours, theirs = ours - ours[known].mean(), theirs - theirs[known].mean()
    return ours - theirs * (ours[known] @ theirs[known]) / max(theirs[known] @ theirs[known], _EXACT)


def _piece(times: np.ndarray, ours: np.ndarray, theirs: np.ndarray, residual: float, noise: float) -> _Piece:
    """`theirs` reaches equally far beyond `ours` on both sides."""
    reach, step = (len(theirs) - len(ours)) // 2, times[1] - times[0]
    r, pairs = (series[len(ours) - 1 : len(theirs)] for series in correlations(theirs, ours))
    r = np.where(pairs > len(ours) / 3, r, 0)
    changes = np.nan_to_num(np.gradient(theirs[reach:-reach]) * np.gradient(ours)).clip(0) + _EXACT**2
    centre = float(np.average(times, weights=changes))
    peak = reach
    while 0 < peak < len(r) - 1 and max(r[peak - 1], r[peak + 1]) > r[peak]:
        peak += 1 if r[peak + 1] > r[peak - 1] else -1
    known = np.isfinite(ours + theirs[reach:-reach])
    variance = min(np.var(ours[known]), np.var(theirs[reach:-reach][known])) if pairs[reach] > len(ours) / 3 else 0
    is_lively = variance > max(0.02, 4 * noise)
    is_unlike = bool((is_lively and r[peak] < LEAST_CORRELATION) or residual > max(0.25, 10 * noise))
    piece = _Piece(float(times[0]), float(times[-1]), centre, math.nan, math.inf, is_unlike)
    if not 0 < peak < len(r) - 1 or r[peak] < LEAST_CORRELATION or variance < 1e-3:
        return piece
    before, top, after = 1 - r[peak - 1 : peak + 2] ** 2
    bend = (before + after) / 2 - top
    between = (before - after) / (4 * bend) if bend > 0 else 0.0
    doubled = np.flatnonzero(1 - r * np.abs(r) > 2 * top + _EXACT)
    earlier, later = doubled[doubled < peak], doubled[doubled > peak]
    if not len(earlier) or not len(later):
        return piece
    return replace(piece, shift=(peak - reach + between) * step, sharpness=(later[0] - earlier[-1]) / 2 * step)


def _consensus(pieces: list[_Piece], slope: float, cycle: float) -> list[_Piece]:
    """The most pieces whose shifts lie on one line."""
    telling = [piece for piece in pieces if not math.isnan(piece.shift)]
    lines = [(piece, -slope) for piece in telling]
    lines += [(a, (b.shift - a.shift) / (b.centre - a.centre)) for a, b in combinations(telling, 2)]
    groups = [
        [p for p in telling if abs(through.shift + rise * (p.centre - through.centre) - p.shift) <= p.sharpness + cycle]
        for through, rise in lines
        if abs(slope + rise) <= 1.1 * MOST_DRIFT
    ]
    return max(groups, key=len, default=[])


def _through(pieces: list[_Piece], line: _Line, cycle: float, ends: tuple[float, float]) -> tuple[_Line, float]:
    """The line through the pieces' shifts, by weighted least squares, and its uncertainty at the worse end."""
    if not pieces:
        return line, math.inf
    centres = np.array([piece.centre for piece in pieces])
    shifts = np.array([piece.shift for piece in pieces]) + line.at(centres) - centres
    errors = np.array([piece.sharpness for piece in pieces]) / 4 + cycle / 20
    design = np.column_stack([np.ones(len(pieces)), centres]) / errors[:, None]
    scatter = 1.0  # how much larger the errors prove than their guess, which counts as two pieces
    for _ in range(3):
        covariance = np.linalg.inv(design.T @ design / scatter + np.diag([0, _USUAL_DRIFT**-2]))
        shift, slope = covariance @ design.T @ (shifts / errors) / scatter
        squares = np.sum(((shifts - shift - slope * centres) / errors) ** 2)
        scatter = (squares + 2) / max(len(pieces), 2)
    variance = max(np.array([1, end]) @ covariance @ np.array([1, end]) for end in ends)
    return replace(line, shift=float(shift), slope=float(slope)), 2 * math.sqrt(variance)
