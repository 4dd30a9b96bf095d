"""Fills the columns of derived signals from those of their operands. Training, replay and the daemon all do it here."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.ticks.expressions import Node, parse
from edgevs_runtime.ticks.formulas import Formula
from edgevs_runtime.ticks.history import ON_CHANGE, Limits
from edgevs_runtime.ticks.outliers import Outliers
from edgevs_runtime.ticks.ticker import NEVER, Ticks

_MOST_CHARACTERS = 50_000  # of a formula, which has full names and other derived signals written out


@lru_cache(1024)
def tree_of(formula: str) -> Node:
    return parse(formula, _MOST_CHARACTERS)


def operands_of(formula: str) -> list[str]:
    return tree_of(formula).names if formula else []


class Column(NamedTuple):
    name: str
    limits: Limits
    formula: str = ""  # of a derived signal, whose operands are among the other columns


class Deriver:
    """`columns` are the first of the ticks that it is given.

    An operand is clipped, or left out as an outlier, as an input is. So a corrupt frame does not linger in a memory.
    """

    def __init__(self, columns: Sequence[Column], period: int) -> None:
        places = {column.name: place for place, column in enumerate(columns)}
        derived = [(place, column.formula) for place, column in enumerate(columns) if column.formula]
        self._formulas = [(place, Formula(tree_of(formula), period)) for place, formula in derived]
        self._operands = {
            name: (places[name], columns[places[name]].limits) for _, own in self._formulas for name in own.names
        }
        self._outliers = {name: Outliers([limits]) for name, (_, limits) in self._operands.items()}

    def push(self, ticks: Ticks) -> Ticks:
        if not self._formulas:
            return ticks
        operands, fresh = {}, {}
        for name, (place, limits) in self._operands.items():
            level, age = ticks.values[:, place], ticks.ages[:, place]
            level = np.where(age <= limits.max_age, level, np.nan)
            if ticks.starts_segment:
                self._outliers[name].forget()
            if (found := self._outliers[name].find(level[:, None])) is not None:
                level[found[:, 0]] = np.nan
            operands[name] = level if limits.as_rate else np.minimum(np.maximum(level, limits.low), limits.high)
            fresh[name] = (age == 0) | (limits.max_age == ON_CHANGE)
        numbers = np.arange(ticks.first, ticks.first + len(ticks))
        values, ages = ticks.values.copy(), ticks.ages.copy()
        for place, formula in self._formulas:
            values[:, place] = formula.push(numbers, operands, fresh)
            ages[:, place] = NEVER * np.isnan(values[:, place])
        return replace(ticks, values=values, ages=ages)

    def inherit(self, old: "Deriver", previous: np.ndarray) -> None:
        """Go on from `old`. `previous` has each column's index there, or -1."""
        self.restore(old.snapshot(), previous)
        for name in self._outliers.keys() & old._outliers.keys():
            self._outliers[name].last_good = old._outliers[name].last_good.copy()

    def snapshot(self) -> dict[str, np.ndarray]:
        return {f"derived-{place}": formula.state for place, formula in self._formulas}

    def restore(self, saved: Mapping[str, np.ndarray], previous: np.ndarray) -> None:
        """`previous` has each column's index in the snapshot, or -1. If that is damaged, nothing changes."""
        found = [(formula, saved.get(f"derived-{previous[place]}")) for place, formula in self._formulas]
        states = [(formula, state) for formula, state in found if state is not None]
        if any(state.dtype.kind != "f" or state.shape != formula.state.shape for formula, state in states):
            raise EdgevsError("it is damaged: a part has the wrong size")
        for formula, state in states:
            formula.state = state
