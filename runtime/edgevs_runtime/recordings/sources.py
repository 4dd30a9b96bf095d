"""One file of a drive, a log or a table, surveyed before anything is decoded."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.spool import Spool
from edgevs_runtime.base.streams import Damage, head_of
from edgevs_runtime.bundle.hints import Hints
from edgevs_runtime.bus.frames import Frames
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings import instruments, logs, measurements
from edgevs_runtime.recordings.buses import add_to_tally
from edgevs_runtime.recordings.columns import own_names
from edgevs_runtime.recordings.measurements import Measurement, beside_frames
from edgevs_runtime.recordings.tables import Rows, Series, Table
from edgevs_runtime.recordings.tables.findings import Findings
from edgevs_runtime.recordings.tables.stamps import FORMS
from edgevs_runtime.recordings.tables.text import NotATable
from edgevs_runtime.ticks.ticker import MAX_GAP, MAX_STEP_BACK, Sampler

log = logging.getLogger("edgevs")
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
    columns: list[Signal] = field(default_factory=list)  # of a table, or beside the frames of an MF4
    period: int | None = None  # of a table
    has_one_raster: bool = True  # False where each signal of a table has its own times
    findings: Findings = field(default_factory=Findings)  # of a table

    @property
    def is_table(self) -> bool:
        return self.format in ("table", measurements.NAME)


class Source:
    """With a `survey` from earlier, the file is not touched until its content is asked for."""

    def __init__(
        self,
        path: Path,
        missing: Sequence[float] = (),
        survey: Survey | None = None,
        spool: bool = True,
        hints: Hints | None = None,
    ) -> None:
        self.path, self.missing = path, tuple(missing)
        self.hints = replace(hints or Hints(), sync={})  # what bears on reading this one file
        self._spool: Spool | None = None
        self._buses: list[tuple[str, ...]] = []
        self._table: Table | None = None
        self._measurement: Measurement | None = None
        self.survey = survey or self._survey(spool)

    def batches(self, names: Sequence[str], period: int | None) -> Iterator[tuple[np.ndarray, Sampler]]:
        """Of a table: the times of some rows, and how to get the samples of `names` from them.

        The rows are placed for ticks of this period; or with None, as they were recorded.
        """
        names = own_names(names, self.survey.columns)
        if self.survey.format in (measurements.NAME, logs.MF4_WITH_CHANNELS.NAME):
            return (self._measurement or Measurement(self.path, self.missing)).batches(names)
        return self._content().batches(names, period)

    def on_tick_clock(self, times: np.ndarray, period: int) -> np.ndarray:
        """A table whose rows each take a tick of a rounded period runs a little fast or slow."""
        if self.survey.format == "table" and isinstance(content := self._content(), Rows):
            return content.on_tick_clock(times, period)
        return times

    def _content(self) -> Rows | Series:
        self._table = self._table or Table(self.path, self.missing, self.hints)
        return self._table.content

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
        if isinstance(self.path, InMemory) or instruments.recognises(head_of(self.path)):
            return self._survey_table()
        log_format, head = logs.recognise(self.path)
        if log_format is not None:
            self._spool = Spool() if spool else None
            return self._survey_log(log_format, head)
        if not head.strip():
            raise EdgevsError(f"{self.path} is empty. Check that the logger was recording")
        if re.search(rb"(?m)^BO_ \d+ |^NS_ *:|^FormatVersion=|<AUTOSAR|<NetworkDefinition", head):
            raise EdgevsError(f"{self.path} is a database, not a log. Put --dbc before each database")
        if measurements.recognises(head_of(self.path)):
            return self._survey_measurement()
        is_said_to_be_a_table = bool(self.hints.time or self.hints.shape)
        logs.refuse_foreign(self.path, head, frames_too=not is_said_to_be_a_table)
        return self._survey_table()

    def _survey_measurement(self) -> Survey:
        self._measurement = found = Measurement(self.path, self.missing)
        return Survey(
            measurements.NAME,
            found.row_count,
            found.first,
            found.last,
            found.duration,
            skipped=found.damage.count,
            remarks=found.damage.lines("record"),
            columns=found.signals,
            period=found.period,
            has_one_raster=False,
        )

    def _survey_table(self) -> Survey:
        try:
            self._table = table = Table(self.path, self.missing, self.hints)
        except NotATable:
            raise EdgevsError(
                f"{self.path} is neither a CAN log ({', '.join(logs.FORMAT_NAMES)}) nor a table of numbers (CSV, TSV, "
                "Parquet, Excel, MDF, and others in docs/files.md). Convert it to one of those"
            ) from None
        return Survey(
            "table",
            table.row_count,
            *table.span,
            has_clock=table.content.times is not None,
            skipped=table.damage.count,
            remarks=table.damage.lines("row"),
            columns=table.content.signals,
            period=table.content.period,
            has_one_raster=table.content.has_one_raster,
            findings=table.findings,
        )

    def _survey_log(self, log_format: logs.LogFormat, head: bytes) -> Survey:
        _keep_freed_memory()
        damage, count, duration, first, last = Damage(), 0, 0, 0, 0
        tally: dict[str, dict[int, int]] = {}
        for frames in log_format.read(self.path, head, damage):
            if not count:
                first = last = int(frames.time[0])
            steps = np.diff(frames.time, prepend=last)
            duration += int(steps[(steps >= -MAX_STEP_BACK) & (steps <= MAX_GAP)].sum())
            count, last = count + len(frames), int(frames.time[-1])
            add_to_tally(tally, frames)
            if sum(map(len, tally.values())) > MAX_IDS:
                raise EdgevsError(f"{self.path} has more than the limit of {MAX_IDS:,} different ids. Filter it first")
            if self._spool is not None:
                self._spool.append(frames.time, frames.bus, frames.id, frames.length, frames.data)
                self._buses.append(frames.buses)
        if log_format is logs.MF4_WITH_CHANNELS:
            self._measurement = beside_frames.channels_of(self.path, self.missing, damage)
        remarks = damage.lines("damaged part" if log_format in logs.BINARY else "damaged line")
        if not count:
            why = f" ({remarks[0]})" if remarks else ""
            raise EdgevsError(
                f"{self.path} is a {log_format.NAME} log with no readable frames{why}. Check the recording"
            )
        has_clock = logs.has_clock(log_format, head)
        if not has_clock:
            remarks.append(
                "it has no timestamps, so its frames are taken in order, 10 ms apart. Record with candump -l"
            )
        found = count, first, last, max(duration, 0), has_clock, damage.count, remarks, tally
        return Survey(log_format.NAME, *found, columns=self._measurement.signals if self._measurement else [])


def _keep_freed_memory() -> None:
    """glibc returns freed memory to the system until it has seen a large block freed. Each batch would then fault its
    arrays in anew, which is a tenth of the time that a log takes."""
    np.empty(16 << 20, np.uint8)


def report(sources: Sequence[Source]) -> None:
    """Say what was skipped or guessed. What holds for several files is said once."""
    files: dict[tuple[int, str], list[Path]] = {}
    for source in sources:
        lines = [(logging.WARNING, remark) for remark in source.survey.remarks]
        lines += [(logging.WARNING if g.is_doubtful else logging.INFO, g.text) for g in source.survey.findings.guesses]
        for line in lines:
            files.setdefault(line, []).append(source.path)
    for (level, text), paths in files.items():
        log.log(level, "%s: %s", listed(list(map(str, paths)), 2), text)


def check_hints_were_used(hints: Hints, sources: Sequence[Source]) -> None:
    """An option that fits no file is a mistake, and must not leave a guess in its place."""
    used = {hint for source in sources for hint in source.survey.findings.used_hints}
    tables = [source for source in sources if source.survey.format == "table"]
    given = [*(("--time", hint) for hint in hints.time), ("--shape", hints.shape), ("--sheet", hints.sheet)]
    for option, hint in given:
        if not hint or hint in used:
            continue
        if not tables:
            raise EdgevsError(
                f"{option} {hint}: it is for CSV, Parquet and Excel tables, and there is none. Leave it out"
            )
        if option == "--sheet":
            raise EdgevsError(f"--sheet {hint}: no workbook has a sheet of that name. Check its spelling")
        survey = tables[0].survey
        names = listed([*survey.findings.structure, *(column.name for column in survey.columns)], 8)
        units = f" A unit is s, ms, us, ns, min, h, d, {', '.join(FORMS)}" if option == "--time" and "=" in hint else ""
        raise EdgevsError(f"{option} {hint} fits no table. The columns of {tables[0].path} are: {names}.{units}")
