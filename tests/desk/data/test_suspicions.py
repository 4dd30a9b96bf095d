"""Which stretches of a physical sensor are taken for broken."""

import numpy as np
import pandas as pd
import pytest

from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.suspicions import find_breakages

ROWS = 3000


def stretches_of(tables, name):
    corpus = open_corpus(tables, (), 1, [], False)
    store_corpus(corpus)
    flats = [flat for breakage in find_breakages(corpus, name) for flat in breakage.stretches]
    return [(flat.stored.drive.name, flat.start, flat.stop, round(flat.level)) for flat in flats]


def found_with(start, values):
    """In five drives of a temperature from 0 to 60, of which the first gets these values."""
    seconds = np.arange(ROWS)
    temperatures = [30 + 30 * np.sin(seconds / 200 + drive) for drive in range(5)]
    temperatures[0][start : start + len(values)] = values
    return stretches_of([pd.DataFrame({"time": seconds, "y": each}) for each in temperatures], "y")


def test_an_open_circuit_is_found_behind_a_filter():
    falling = -40 + 70 * 0.6 ** np.arange(1, 501)
    assert found_with(628, falling) == [("DataFrame 1", 628, 1127, -40)]


def test_a_whole_drive_at_the_open_circuits_value_is_found():
    assert found_with(0, np.full(ROWS, -40)) == [("DataFrame 1", 0, ROWS - 1, -40)]


def test_a_value_that_runs_into_the_sensors_limit_is_not_broken():
    assert found_with(628, [33, 39, 50, 68, 94, *[120] * 30, 80, 55, 40]) == []


@pytest.mark.parametrize("sensor", ["Battery Temperature [°C]", "Cabin Temperature Sensor [°C]"])
def test_500_seconds_at_minus_40_are_found_in_a_real_drive(shared, sensor):
    tables = [
        pd.read_csv(path, sep=";", encoding="cp1252") for path in sorted((shared / "runs/bmw_i3/train").iterdir())[::8]
    ]
    tables = [pd.DataFrame({"time": table.index, sensor: table[sensor]}) for table in tables]
    assert stretches_of(tables, sensor) == []
    tables[0].loc[200:699, sensor] = -40
    assert stretches_of(tables, sensor) == [("DataFrame 1", 200, 699, -40)]
