"""A dispatcher fed with made-up ticks."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.serving.dispatcher import Dispatcher
from edgevs_runtime.ticks.ticker import Ticks

INPUTS = ["a", "b", "c"]
SIGNALS = {name: Signal(name) for name in [*INPUTS, "y", "u", "v"]}


def served(path, rates, all_levels=False, engine="cpu", **options):
    dispatcher = Dispatcher(Bundle(path), engine, **options)
    dispatcher.request(rates, all_levels)
    return dispatcher


def waves(count):
    """(tick, input)."""
    return np.sin(np.arange(count)[:, None] / [41, 67, 29] + [0, 1, 2])


def ticks_of(values, first=0):
    return Ticks(first, values, np.zeros(values.shape, np.uint16), True)


def silenced(ticks, rows, columns=slice(None)):
    """No frames come for these inputs at these ticks."""
    values, ages = ticks.values.copy(), ticks.ages.copy()
    values[rows, columns] = values[rows.start - 1, columns]
    ages[rows, columns] = np.arange(1, len(ages[rows]) + 1)[:, None]
    return replace(ticks, values=values, ages=ages)


def values(readings):
    return np.array([reading.value for reading in readings], float)


def statuses(readings):
    """Each status in its order, with the ticks that it lasted."""
    return [(status, len(list(row))) for status, row in groupby(reading.status for reading in readings)]
