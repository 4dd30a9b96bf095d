"""Which ticks train and which validate: whole drives where that can be, and blocks of time otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.store import CHUNK_TICKS
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND

VALIDATION_SHARE = 0.25
_FOLDS = round(1 / VALIDATION_SHARE)
MIN_TICKS = 100
_BLOCKS = 16
_LONGEST_STRETCH = 2 * CHUNK_TICKS


@dataclass(frozen=True)
class Stretch:
    drive: int
    start: int
    stop: int
    group: int  # a drive, or a block of one: what cross-validation keeps together
    parts: tuple["Stretch", ...] = ()  # if any, truths and groups are theirs, and the rest only leads up to them

    def __len__(self) -> int:
        return self.stop - self.start

    def cut(self, longest: int) -> list["Stretch"]:
        starts = range(self.start, self.stop, longest)
        return [replace(self, start=start, stop=min(start + longest, self.stop)) for start in starts]


def joined(stretches: Sequence[Stretch]) -> list[Stretch]:
    """Those of one group that follow one another, as one."""
    whole: list[Stretch] = []
    for stretch in sorted(stretches, key=lambda each: (each.drive, each.start)):
        if whole and (whole[-1].group, whole[-1].stop) == (stretch.group, stretch.start):
            whole[-1] = replace(whole[-1], stop=stretch.stop)
        else:
            whole.append(stretch)
    return whole


@dataclass(frozen=True)
class Split:
    training: list[Stretch]
    validation: list[Stretch]
    description: str
    is_by_drives: bool = True

    @property
    def everything(self) -> list[Stretch]:
        return self.training + self.validation

    def folds(self, most: int) -> list["Split"]:
        """This split, then others in each of which a third of the drives is held out, the latest first.

        Those drives follow one another, since drives of one day are alike, and a sensor has to work on another day.
        """
        groups = sorted({stretch.group for stretch in self.everything})
        folds = [self]
        for part in np.array_split(groups, min(len(groups), _FOLDS - 1))[::-1]:
            validation = [stretch for stretch in self.everything if stretch.group in part]
            training = [stretch for stretch in self.everything if stretch.group not in part]
            if len(folds) < most and training and set(validation) != set(self.validation):
                folds.append(replace(self, training=training, validation=validation))
        return folds


def _stretches(drive: int, start: int, stop: int, group: int) -> list[Stretch]:
    return Stretch(drive, start, stop, group).cut(_LONGEST_STRETCH)


def split(corpus: Corpus, sensors: Sequence[str], window_ticks: int) -> Split:
    """The same for every seed, so that trainings can be compared by their validation errors."""
    lengths = np.array([len(drive) for drive in corpus.drives])
    needed = max(MIN_TICKS, 4 * window_ticks)
    if lengths.sum() < needed:
        raise EdgevsError(
            f"{corpus.drives[0].drive.name}: "
            f"there are only {lengths.sum()} ticks of {corpus.period / SECOND:g} s to train on, "
            f"and {needed} is the least. Record for longer, or give a shorter --period"
        )
    samples = np.array([[drive.profile(name).samples for name in sensors] for drive in corpus.drives])
    held = _held_drives(samples)
    if held is None:
        return _by_blocks(corpus, sensors, lengths, window_ticks)
    parts: tuple[list[Stretch], list[Stretch]] = [], []
    for drive, length in enumerate(lengths.tolist()):
        parts[drive in held].extend(_stretches(drive, 0, length, drive))
    return Split(*parts, f"{len(held)} of {len(lengths)} drives")


def _held_drives(samples: np.ndarray) -> list[int] | None:
    """Evenly spread drives, with about the right share of every sensor's samples; None if there are no such."""
    count = len(samples)
    wanted = max(1, round(VALIDATION_SHARE * count))
    step = count / wanted
    best, least_misfit = None, np.inf
    for start in reversed(range(int(np.ceil(step)))):
        held = sorted({int(start + step * n) % count for n in range(wanted)})
        shares = samples[held].sum(axis=0) / np.maximum(samples.sum(axis=0), 1)
        misfit = np.abs(shares - VALIDATION_SHARE).max()
        if shares.min() > 0.05 and shares.max() < 0.6 and misfit < least_misfit:
            best, least_misfit = held, misfit
    return best


def _by_blocks(corpus: Corpus, sensors: Sequence[str], lengths: np.ndarray, window_ticks: int) -> Split:
    """Every fourth block validates. Blocks hold equal amounts of truth, as a sensor may be silent for long."""
    parts: tuple[list[Stretch], list[Stretch]] = [], []
    for drive, (stored, length) in enumerate(zip(corpus.drives, lengths.tolist(), strict=True)):
        if not length:
            continue
        updates = sum(stored.profile(name).samples > 0 for name in sensors) or 1
        weights = np.array([1 / max(stored.profile(name).samples, 1) / updates for name in sensors])
        truth = np.cumsum(np.concatenate([(ticks.ages == 0) @ weights for _, ticks in stored.read(sensors, 0, length)]))
        count = _BLOCKS if length >= 8 * _BLOCKS * window_ticks else 4
        edges = [0, *np.searchsorted(truth, truth[-1] * np.arange(1, count) / count).tolist(), length]
        for block in range(count):
            start, stop, is_held = edges[block], edges[block + 1], block % 4 == 3
            gap = min(window_ticks + (stop - start) // 50, (stop - start) // 2)
            start, stop = start + gap * (block % 4 == 0 and block > 0), stop - gap * (block % 4 == 2)
            parts[is_held].extend(_stretches(drive, start, stop, drive * _BLOCKS + block))
    where = "the drives" if len(lengths) > 1 else "the one drive"
    return Split(*parts, f"blocks of time within {where}", is_by_drives=False)
