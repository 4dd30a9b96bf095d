"""One file of a drive, a log or a table, surveyed before anything is decoded."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.spool import Spool
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings import logs
from edgevs_runtime.recordings.tables import Table
from edgevs_runtime.recordings.tables.blocks import NotATable
from edgevs_runtime.ticks.ticker import MAX_GAP, MAX_STEP_BACK

MAX_IDS = 500_000


@dataclass(frozen=True)
class Survey:
    """What a file holds. It is small, so it can be cached."""

    format: str
    count: int  # frames or rows
    first: int
    last: int
    duration: int  # without gaps and steps of the clock
    has_clock: bool = True
    skipped: int = 0
    remarks: list[str] = field(default_factory=list)
    tally: dict[str, dict[int, int]] = field(default_factory=dict)  # of a log: bus -> frame id -> frames
    columns: list[Signal] = field(default_factory=list)  # of a table
    period: int | None = None  # of a table

    @property
    def is_table(self) -> bool:
        return self.format == "table"


class Source:
    """With a `survey` from earlier, the file is not touched until its content is asked for."""

    def __init__(
        self, path: Path, missing: Sequence[float] = (), survey: Survey | None = None, spool: bool = True
    ) -> None:
        self.path, self.missing = path, tuple(missing)
        self._spool: Spool | None = None
        self._buses: list[tuple[str, ...]] = []
        self._table: Table | None = None
        self.survey = survey or self._survey(spool)

    def table(self) -> Table:
        self._table = self._table or Table(self.path, self.missing)
        return self._table

    def frames(self) -> Iterator[Frames]:
        if self._spool is not None:
            for (time, bus, ids, length, data), buses in zip(self._spool, self._buses, strict=True):
                yield Frames(time, bus, ids, length, data, buses)
            return
        log_format, head = logs.recognise(self.path)
        if log_format is None:
            raise EdgevsError(f"{self.path} changed while it was being read. Run the command again")
        yield from log_format.read(self.path, head, Damage())

    def _survey(self, spool: bool) -> Survey:
        log_format, head = logs.recognise(self.path)
        if log_format is not None:
            self._spool = Spool() if spool else None
            return self._survey_log(log_format, head)
        if not head.strip():
            raise EdgevsError(f"{self.path} is empty. Check that the logger was recording")
        if re.search(rb"(?m)^BO_ \d+ |^NS_ *:|^FormatVersion=|<AUTOSAR|<NetworkDefinition", head):
            raise EdgevsError(f"{self.path} is a database, not a log. Put --dbc before each database")
        try:
            table = self.table()
        except NotATable:
            raise EdgevsError(
                f"{self.path} is neither a CAN log ({', '.join(logs.FORMAT_NAMES)}) nor a table of numbers (CSV, TSV, "
                "Parquet). Convert it to one of those"
            ) from None
        times = np.zeros(1) if table.times is None else table.times[np.isfinite(table.times)]
        return Survey(
            "table", table.row_count, int(times[0]), int(times[-1]), (table.period or 0) * table.row_count,
            table.times is not None, table.damage.count, table.damage.lines("row"), {}, table.signals, table.period,
        )  # fmt: skip

    def _survey_log(self, log_format: logs.LogFormat, head: bytes) -> Survey:
        damage, count, duration, first, last = Damage(), 0, 0, 0, 0
        tally: dict[str, dict[int, int]] = {}
        for frames in log_format.read(self.path, head, damage):
            if not count:
                first = last = int(frames.time[0])
            steps = np.diff(frames.time, prepend=last)
            duration += int(steps[(steps >= -MAX_STEP_BACK) & (steps <= MAX_GAP)].sum())
            count, last = count + len(frames), int(frames.time[-1])
            addresses, counts = np.unique(frames.addresses, return_counts=True)
            for address, seen in zip(addresses.tolist(), counts.tolist(), strict=True):
                ids = tally.setdefault(frames.buses[address >> 32], {})
                ids[address & 0xFFFFFFFF] = ids.get(address & 0xFFFFFFFF, 0) + seen
            if sum(map(len, tally.values())) > MAX_IDS:
                raise EdgevsError(f"{self.path} has more than the limit of {MAX_IDS:,} different ids. Filter it first")
            if self._spool is not None:
                self._spool.append(frames.time, frames.bus, frames.id, frames.length, frames.data)
                self._buses.append(frames.buses)
        remarks = damage.lines("damaged part" if log_format in logs.BINARY else "damaged line")
        if not count:
            why = f" ({remarks[0]})" if remarks else ""
            raise EdgevsError(
                f"{self.path} is a {log_format.NAME} log with no readable frames{why}. Check the recording"
            )
        has_clock = log_format is not logs.candump or logs.candump.has_clock(head)
        if not has_clock:
            remarks.append(
                "it has no timestamps, so its frames are taken in order, 10 ms apart. Record with candump -l"
            )
        return Survey(log_format.NAME, count, first, last, max(duration, 0), has_clock, damage.count, remarks, tally)
