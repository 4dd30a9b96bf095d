"""A class sensor's confusion matrix, without the classes that play no part in it."""

from typing import NamedTuple

import numpy as np

from edgevs_runtime.replay.comparison import Confusion


class Row(NamedTuple):
    name: str
    counts: list[int]
    right_column: int | None


class Matrix(NamedTuple):
    columns: list[str]
    rows: list[Row]
    absent: list[str]
    right: float | None


def matrix_of(confusion: Confusion) -> Matrix:
    counts, names = np.array(confusion.counts), confusion.classes
    is_true, is_estimated = counts.sum(axis=1) > 0, counts.sum(axis=0) > 0
    shown = [number for number in range(len(names)) if is_true[number] or is_estimated[number]]
    columns = {number: names[number] for number in shown} | ({-1: "no estimate"} if is_estimated[-1] else {})
    rows = [Row(names[number], counts[number, list(columns)].tolist(), place) for place, number in enumerate(shown)]
    if is_true[-1]:
        rows.append(Row("no class", counts[-1, list(columns)].tolist(), None))
    absent = [name for number, name in enumerate(names) if number not in shown]
    return Matrix(list(columns.values()), rows, absent, confusion.right)
