"""Which ticks train and which validate: whole drives where that can be, and blocks of time otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgevs.data.corpus import Corpus
from edgevs.data.store import CHUNK_TICKS
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND

VALIDATION_SHARE = 0.25
MIN_TICKS = 100
_BLOCKS = 16
_LONGEST_STRETCH = 2 * CHUNK_TICKS


@dataclass(frozen=True)
class Stretch:
    drive: int
    start: int
    stop: int
    group: int  # a drive, or a block of one: what cross-validation keeps together

    def __len__(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Split:
    training: list[Stretch]
    validation: list[Stretch]
    description: str

    @property
    def everything(self) -> list[Stretch]:
        return self.training + self.validation


def _stretches(drive: int, start: int, stop: int, group: int) -> list[Stretch]:
    return [Stretch(drive, at, min(at + _LONGEST_STRETCH, stop), group) for at in range(start, stop, _LONGEST_STRETCH)]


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
    choices = [sorted({int(start + step * n) % count for n in range(wanted)}) for start in range(int(np.ceil(step)))][
        ::-1
    ]
    shares = [samples[held].sum(axis=0) / np.maximum(samples.sum(axis=0), 1) for held in choices]
    fitting = [
        (np.abs(share - VALIDATION_SHARE).max(), place)
        for place, share in enumerate(shares)
        if share.min() > 0.05 and share.max() < 0.6
    ]
    return choices[min(fitting)[1]] if fitting else None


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
    return Split(
        *parts, "blocks of time within the drives" if len(lengths) > 1 else "blocks of time within the one drive"
    )
