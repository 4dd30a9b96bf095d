"""The truth that training sees: the physical sensors, as the spec cleans them and puts their classes on a scale."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from edgevs.data.amended import amended
from edgevs.data.corpus import Corpus
from edgevs.data.limits import max_age, truth_age
from edgevs.data.store import StoredDrive
from edgevs_runtime.base.errors import EdgevsError, counted, listed
from edgevs_runtime.bundle.classes import MAX_CLASSES, Classes
from edgevs_runtime.bundle.spec import SensorSpec
from edgevs_runtime.bundle.truth import is_no_truth, lag_ticks, later_rows, seconds_into
from edgevs_runtime.replay.specs import names_of
from edgevs_runtime.ticks.history import Limits
from edgevs_runtime.ticks.ticker import NEVER, Ticks

log = logging.getLogger("edgevs")
_SAME_CLASS = 1e-6  # of a value; the store keeps 32 bits


class Series(NamedTuple):
    """One signal over a whole drive."""

    ticks: np.ndarray
    values: np.ndarray
    ages: np.ndarray

    @classmethod
    def of(cls, stored: StoredDrive, name: str) -> "Series":
        parts = [(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.uint16))]
        for _, piece in stored.read([name], 0, len(stored)):
            parts.append((piece.first + np.arange(len(piece)), piece.values[:, 0], piece.ages[:, 0]))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def without(self, rows: np.ndarray) -> "Series":
        return Series(self.ticks, np.where(rows, np.nan, self.values), np.where(rows, np.uint16(NEVER), self.ages))


def true_values(corpus: Corpus, name: str) -> Iterator[tuple[StoredDrive, Series]]:
    """Drive by drive, with NaN where the sensor's last value is too old to be the truth."""
    signal = corpus.signals[name]
    oldest = truth_age(signal, Limits(0, 0, max_age(signal, corpus.profile(name), corpus.period)))
    for stored in corpus.drives:
        series = Series.of(stored, name)
        yield stored, series.without(series.ages > oldest)


def file_names(stored: StoredDrive) -> list[str]:
    return names_of(stored.drive)


def with_valid_truths(corpus: Corpus, sensors: Mapping[str, SensorSpec]) -> Corpus:
    """Without what `valid` and `ignore` rule out."""
    rules = {name: SensorSpec(valid=own.valid, ignore=own.ignore) for name, own in sensors.items()}
    rules = {name: own for name, own in rules.items() if own != SensorSpec()}
    if not rules:
        return corpus
    cleaned = amended(corpus, list(rules), rules, partial(_valid, rules), "cleaning")
    for name in rules:
        lost = _updates(corpus, name) - cleaned.profile(name).samples
        if lost and not cleaned.profile(name).samples:
            recorded = corpus.profile(name)
            raise EdgevsError(
                f"valid and ignore leave no value of {name}, which lies between {recorded.low:g} and "
                f"{recorded.high:g}. Widen them in the spec"
            )
        log.info("%s: valid and ignore leave out %s", name, counted(lost, "value"))
    return cleaned


def _updates(corpus: Corpus, name: str) -> int:
    return sum(int(np.count_nonzero(Series.of(stored, name).ages == 0)) for stored in corpus.drives)


def _valid(rules: Mapping[str, SensorSpec], stored: StoredDrive) -> Iterator[Ticks]:
    columns = []
    for name, own in rules.items():
        series = Series.of(stored, name)
        seconds = seconds_into(series.ticks, stored.period)
        columns.append(series.without(is_no_truth(series.values, seconds, own, file_names(stored))))
    return _as_ticks(stored, columns)


def with_timely_truths(corpus: Corpus, sensors: Mapping[str, SensorSpec]) -> Corpus:
    """Each moved earlier by its `lag`."""
    lags = {name: lag_ticks(own, corpus.period) for name, own in sensors.items() if own.lag}
    for name in (name for name, lag in lags.items() if not lag):
        log.warning("the lag of %s is under half a tick, so it has no effect. Give a shorter --period", name)
    lags = {name: lag for name, lag in lags.items() if lag}
    return amended(corpus, list(lags), lags, partial(_earlier, lags), "shifting") if lags else corpus


def _earlier(lags: Mapping[str, int], stored: StoredDrive) -> Iterator[Ticks]:
    columns = []
    for name, lag in lags.items():
        ticks, values, ages = Series.of(stored, name)
        rows = later_rows(ticks, lag)
        columns.append(Series(ticks, values[rows], ages[rows]).without(rows < 0))
    return _as_ticks(stored, columns)


def held_values(corpus: Corpus, name: str, most: int) -> list[float] | None:
    """Those that it keeps from one tick to the next somewhere, rising; None if there are over `most`.

    A corrupt frame is not among them, nor is what a tool has interpolated between two gears.
    """
    found: set[float] = set()
    for _, series in true_values(corpus, name):
        values = _rounded(series.values[~np.isnan(series.values)])
        found.update(np.unique(values[1:][values[1:] == values[:-1]])[: most + 1].tolist())
        if len(found) > most:
            return None
    return sorted(found)


def _rounded(values: np.ndarray) -> np.ndarray:
    """To seven digits."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([float(f"{value:.7g}") + 0.0 for value in distinct.tolist()])[places]


def classes_of(corpus: Corpus, name: str) -> Classes:
    values = held_values(corpus, name, MAX_CLASSES)
    if values is None:
        raise EdgevsError(f'{name} has more than the limit of {MAX_CLASSES} values for kind = "class". Leave kind out')
    if len(values) < 2:
        raise EdgevsError(f"{name} stays in fewer than two classes. Add drives in which it is in others")
    return Classes(values, [""] * len(values)).named(corpus.value_table(name))


def with_classes(corpus: Corpus, classes: Mapping[str, Classes]) -> Corpus:
    """With these sensors on the model's scale, and no truth where one is in none of its classes."""
    if not classes:
        return corpus
    scaled = amended(corpus, list(classes), classes, partial(_on_scale, classes), "sorting into classes")
    for name, own in classes.items():
        lost = _updates(corpus, name) - scaled.profile(name).samples
        log.info("%s has the classes %s", name, listed([own.name_of(value) for value in own.values], 12))
        if lost:
            log.warning("%s: left out %s that are none of its classes", name, counted(lost, "value"))
    return replace(scaled, classes=dict(classes))


def _on_scale(classes: Mapping[str, Classes], stored: StoredDrive) -> Iterator[Ticks]:
    columns = []
    for name, own in classes.items():
        series, values = Series.of(stored, name), np.array(own.values)
        nearest = values[np.searchsorted((values[1:] + values[:-1]) / 2, series.values)]
        is_class = np.abs(series.values - nearest) <= _SAME_CLASS * np.abs(nearest)
        columns.append(series._replace(values=own.on_model_scale(nearest)).without(~is_class))
    return _as_ticks(stored, columns)


def _as_ticks(stored: StoredDrive, columns: Sequence[Series]) -> Iterator[Ticks]:
    for first, piece in stored.read([], 0, len(stored)):
        rows = slice(first, first + len(piece))
        values = np.column_stack([series.values[rows] for series in columns])
        yield replace(piece, values=values, ages=np.column_stack([series.ages[rows] for series in columns]))
