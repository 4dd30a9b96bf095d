"""The steps of many graphs as the body of one C function.

Sensors differ in their numbers far more than in their steps. So the graphs' steps are lined up as the lines of two
texts are, each is written once, and whatever differs between graphs comes from a table with a row for each.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import SequenceMatcher
from itertools import groupby
from typing import NamedTuple

import numpy as np

from edgevs_exporters.c_graphs.tensors import literal

Number = int | float


class Form(NamedTuple):
    loops: int  # nested around the statement, with the indices i0, i1 and so on
    statement: str  # C, with {} in place of each number


@dataclass(frozen=True)
class Step:
    form: Form
    numbers: tuple[Number, ...]  # the loops' counts, then those of the statement


@dataclass
class _Shared:
    form: Form
    numbers: dict[int, tuple[Number, ...]] = field(default_factory=dict)  # by the graphs that take this step


@dataclass(frozen=True)
class Body:
    lines: list[str]
    tables: dict[str, np.ndarray]  # each (graph, column), by its name in C
    steps: int


def body_of(graphs: Sequence[Sequence[Step]], loop_hint: str = "") -> Body:
    """`loop_hint` stands before each innermost loop of a formula. No round of such a loop depends on another."""
    shared, columns, lines = _lined_up(graphs), _Columns(len(graphs)), []
    for takers, run in groupby(shared, key=lambda step: set(step.numbers)):
        own = [line for step in run for line in _lines(step, columns, loop_hint)]
        if len(takers) < len(graphs):
            is_taken = columns.text_of({graph: int(graph in takers) for graph in range(len(graphs))})
            own = _block(f"if ({is_taken} != 0)", own)
        lines += own
    return Body([*columns.declarations, *lines], columns.tables, len(shared))


def _lined_up(graphs: Sequence[Sequence[Step]]) -> list[_Shared]:
    """A list of steps in which those of each graph occur in their order."""
    alike: dict[tuple[Form, ...], list[int]] = {}
    for graph, steps in enumerate(graphs):
        alike.setdefault(tuple(step.form for step in steps), []).append(graph)
    shared: list[_Shared] = []
    for forms in sorted(alike, key=len, reverse=True):
        matcher = SequenceMatcher(None, [step.form for step in shared], forms, autojunk=False)
        merged: list[_Shared] = []
        for change, start, end, own_start, own_end in matcher.get_opcodes():
            earlier = shared[start:end]
            taken = earlier if change == "equal" else [_Shared(form) for form in forms[own_start:own_end]]
            merged += earlier if change == "equal" else earlier + taken
            for place, step in enumerate(taken, own_start):
                step.numbers |= {graph: graphs[graph][place].numbers for graph in alike[forms]}
        shared = merged
    return shared


class _Columns:
    """The numbers that differ between graphs. Equal columns are kept once."""

    def __init__(self, graphs: int) -> None:
        self._graphs = graphs
        self._columns: dict[str, dict[tuple[Number, ...], int]] = {"sizes": {}, "factors": {}}

    def text_of(self, by_graph: dict[int, Number]) -> str:
        first = next(iter(by_graph.values()))
        if len(set(by_graph.values())) == 1:
            text = literal(first) if isinstance(first, float) else str(first)
            return f"({text})" if text.startswith("-") else text
        table = "factors" if isinstance(first, float) else "sizes"
        column = tuple(by_graph.get(graph, 0) for graph in range(self._graphs))
        known = self._columns[table]
        return f"own_{table}[{known.setdefault(column, len(known))}]"

    @property
    def tables(self) -> dict[str, np.ndarray]:
        sizes, factors = (np.array(list(columns)).T for columns in self._columns.values())
        size_type = np.int16 if np.abs(sizes).max(initial=0) < 2**15 else np.int32
        tables = {"sizes": sizes.astype(size_type), "factors": factors.astype(np.float32)}
        return {name: table for name, table in tables.items() if table.size}

    @property
    def declarations(self) -> list[str]:
        return [f"const {c_type(table)} *const own_{name} = {name}[graph];" for name, table in self.tables.items()]


def c_type(array: np.ndarray) -> str:
    return "float" if array.dtype == np.float32 else f"{array.dtype}_t"


def _lines(step: _Shared, columns: _Columns, loop_hint: str) -> list[str]:
    by_place = zip(*step.numbers.values(), strict=True)
    texts = [columns.text_of(dict(zip(step.numbers, numbers, strict=True))) for numbers in by_place]
    loops, statement = step.form
    lines = [statement.format(*texts[loops:]).replace("[0 + ", "[")]
    for depth in reversed(range(loops)):
        hint = f"{loop_hint} " if loop_hint and depth == loops - 1 and " = " in statement else ""
        lines = _block(f"{hint}for (int i{depth} = 0; i{depth} < {texts[depth]}; i{depth}++)", lines)
    return lines


def _block(head: str, lines: list[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in lines), "}"]
