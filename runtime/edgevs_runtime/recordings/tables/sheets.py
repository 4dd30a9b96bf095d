"""Which sheets of a workbook are the run: the fullest, with those that it continues and that continue it."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import listed
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.recordings.tables.clock import find_clocks, read_stamps
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.header import Header
from edgevs_runtime.recordings.tables.text import NotATable, open_text
from edgevs_runtime.recordings.tables.workbook import Sheet, write_sheets

_FULL_SHEET = 65_000  # rows; Excel 2003 held no more, and loggers still split there
_ROWS_AT_A_SEAM = 200
_RUNS_AT_ONCE = 4  # as of readings and of statistics, whose sheets alternate


def open_workbook(
    path: Path, wanted: str, folder: Path, damage: Damage, findings: Findings
) -> tuple[Header, Iterator[Any]]:
    runs: list[list[Sheet]] = []
    for sheet in write_sheets(path, wanted, folder, findings):
        earlier = next((run for run in reversed(runs[-_RUNS_AT_ONCE:]) if _continues(run, sheet)), None)
        if earlier is None:
            runs.append([sheet])
        else:
            earlier.append(sheet)
    best = max(runs, key=lambda run: sum(sheet.numbers for sheet in run))
    titles = listed([f"'{sheet.title}'" for sheet in best])
    read = f"its sheet {titles} is read" if len(best) == 1 else f"its sheets {titles} are read as one run"
    if others := [f"'{sheet.title}'" for run in runs if run is not best for sheet in run]:
        findings.warn(f"only {read}, and not {listed(others)}. For another, add --sheet NAME")
    elif len(best) > 1:
        findings.guess(f"{read}. For only one, add --sheet NAME")
    header, frames = open_text(best[0].path, damage)
    return header, chain(frames, *(open_text(sheet.path, damage)[1] for sheet in best[1:]))


def _continues(run: list[Sheet], sheet: Sheet) -> bool:
    """It has the same header or none, and a clock runs on into it. Without a clock, the sheet before must be full."""
    import pandas as pd

    try:
        header, (own, frames) = open_text(run[0].path, Damage())[0], open_text(sheet.path, Damage())
        has_names = any(map(own.is_named, own.columns))
        if len(own.names) != len(header.names) or (has_names and own.names != header.names):
            return False
        before = pd.concat(deque(open_text(run[-1].path, Damage())[1], 2)).dropna(how="all")
        ending, start = before.iloc[-_ROWS_AT_A_SEAM:], next(frames).dropna(how="all").iloc[:_ROWS_AT_A_SEAM]
        clocks = find_clocks(ending, replace(header, index_has_times=False), (), Findings(), is_long=False)
        if not clocks or start.empty:
            return bool(len(before) and before.index[-1] >= _FULL_SHEET)
        seams = [read_stamps(pd.concat([ending, start]), clock, header).times for clock in clocks]
    except (NotATable, Unclear):
        return False
    return any(
        times[0] < times[len(ending) - 1] <= np.nanmin(times[len(ending) :], initial=np.inf) < np.inf for times in seams
    )
