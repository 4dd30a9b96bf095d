"""A second recorder's files, joined to their drives. docs/references.md describes the method."""

import logging
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.in_memory import InMemory
from edgevs_runtime.base.progress import tracked
from edgevs_runtime.base.units import units_differ
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.signals import Signal, find_signal, named
from edgevs_runtime.recordings.columns import column_for, usual_spellings
from edgevs_runtime.recordings.drives import Drive
from edgevs_runtime.recordings.paths import Paths, as_paths, identity, list_files
from edgevs_runtime.recordings.references import sync
from edgevs_runtime.recordings.references.curves import Curve
from edgevs_runtime.recordings.references.joined import Join, JoinedDrive
from edgevs_runtime.recordings.references.pairing import overlap, pair, span
from edgevs_runtime.recordings.references.sync import Match
from edgevs_runtime.recordings.sources import Source

log = logging.getLogger("edgevs")
PREFIX = "reference:"  # before a column that has the name of one of the drive's signals
Matcher = Callable[[Drive, Signal, Source, str], Match]


def split_files(files: Paths, reference: Paths, sync_pairs: Mapping[str, str] | None) -> tuple[list[Path], list[Path]]:
    """The drives' files and the references'. The latter may lie in a folder of the former."""
    files = as_paths(files)
    given = as_paths(reference, frames_as="reference")
    if len(given) == len(files):  # lists of DataFrames go together by place, as files do by name
        given = [
            _named_after(drive, own, place) for place, (drive, own) in enumerate(zip(files, given, strict=True), 1)
        ]
    references = list_files(given) if given else []
    if sync_pairs and not references:
        raise EdgevsError("--sync sets the clock of a reference. Add --reference FILE, or leave it out")
    taken = set(map(identity, references))
    if not (paths := [path for path in list_files(files) if identity(path) not in taken]):
        raise EdgevsError(
            "every file is a reference, so there is no drive. Give --reference only the second recorder's"
        )
    return paths, references


def _named_after(drive: Path, reference: Path, place: int) -> Path:
    if isinstance(reference, InMemory) and reference.name == f"reference {place}":
        return InMemory.of(reference.table, f"reference/{drive.name}")
    return reference


def check_references(references: Sequence[Source]) -> None:
    for source in references:
        if not source.survey.is_table:
            raise EdgevsError(f"{source.path} is a CAN log, and a reference is a table. Make one with edgevs decode")
        if not source.survey.has_clock:
            raise EdgevsError(f"{source.path} has no clock, which a reference needs. Name one with --time COLUMN=UNIT")


def find_match(drive: Drive, signal: Signal, reference: Source, column: str) -> Match:
    where = f"'{column}' of {reference.path} does not match {signal.name} of {drive.name}"
    ((drive_times, drive_values),) = drive.series([signal.name])
    ((times, values),) = Drive([reference]).series([column])
    for side, count in ((drive.name, len(drive_times)), (reference.path, len(times))):
        if count < 2:
            raise EdgevsError(f"{where}: {side} has no values of it. Give --sync a quantity that both recorded")
    if (np.diff(times) < -SECOND).any():
        raise EdgevsError(f"{reference.path}: its clock steps back, so it has no one offset. Split it there")
    try:
        return sync.match(Curve(drive_times, drive_values, signal.on_change), Curve(times, values))
    except sync.PoorMatch as why:
        raise EdgevsError(f"{where}: {why}") from None


def join_for_training(
    drives: Sequence[Drive], references: Sequence[Source], syncs: Mapping[str, Signal], matcher: Matcher = find_match
) -> list[Drive]:
    """Every column of a reference becomes a signal of its drive."""
    taken = {signal.name for drive in drives for signal in drive.signals}
    usual = usual_spellings([source.survey.columns for source in references])

    def as_signal(column: Signal) -> Signal:
        name = usual.get(column.name, column).name
        return Signal(PREFIX + name if name in taken else name, column.unit, has_states=column.has_states)

    def columns(_drive: Drive, reference: Source) -> dict[str, str]:
        return {as_signal(column).name: column.name for column in reference.survey.columns}

    joined = _join(drives, references, syncs, matcher, columns)
    for drive in joined:
        if isinstance(drive, JoinedDrive):
            added = [as_signal(column) for join in drive.joins for column in join.source.survey.columns]
            drive.signals = drive.signals + list({signal.name: signal for signal in added}.values())
    return joined


def join_for_replay(
    drives: Sequence[Drive], references: Sequence[Source], syncs: Mapping[str, Signal], sensors: Sequence[Signal]
) -> list[Drive]:
    """A reference gives the truth of those `sensors` for which it has a column."""

    def columns(drive: Drive, reference: Source) -> dict[str, str]:
        found = {sensor.name: _truth_of(sensor, drive, reference, syncs) for sensor in sensors}
        return {name: column for name, column in found.items() if column is not None}

    if not any(columns(drive, reference) for drive in drives[:1] for reference in references):
        raise EdgevsError(
            f"{references[0].path} ({listed([column.name for column in references[0].survey.columns])}) has no column "
            f"for a sensor ({listed([sensor.name for sensor in sensors])}). Name the column as the sensor"
        )
    return _join(drives, references, syncs, find_match, columns)


def _truth_of(sensor: Signal, drive: Drive, reference: Source, syncs: Mapping[str, Signal]) -> str | None:
    columns = reference.survey.columns
    if drive.is_table and column_for(sensor.name, drive.signals):
        return None
    column = column_for(sensor.name.removeprefix(PREFIX), columns)
    if column is None and sensor.layout:  # it was trained from the bus, and has since moved to the other recorder
        others = [other for other in columns if not any(named(typed, [other]) for typed in syncs)]
        found = named(sensor.bare_name, others)
        column = found[0] if len(found) == 1 else None
    if column and units_differ(column.unit, sensor.unit):
        raise EdgevsError(
            f"{reference.path}: '{column.name}' is in {column.unit}, and {sensor.name} in {sensor.unit}. Convert it"
        )
    return column.name if column else None


def _join(
    drives: Sequence[Drive],
    references: Sequence[Source],
    syncs: Mapping[str, Signal],
    matcher: Matcher,
    columns: Callable[[Drive, Source], dict[str, str]],
) -> list[Drive]:
    joined: list[Drive] = []
    for drive, own in tracked(list(zip(drives, pair(drives, references, bool(syncs)), strict=True)), "joining"):
        if own and not drive.sources[0].survey.has_clock:
            raise EdgevsError(f"{drive.name} has no clock, so {own[0].path} cannot be joined. Name one with --time")
        joins = [Join(source, columns(drive, source), _clock_of(drive, source, syncs, matcher)) for source in own]
        joined.append(JoinedDrive(drive.sources, drive.signals, joins=joins) if joins else drive)
    return joined


def _clock_of(drive: Drive, reference: Source, syncs: Mapping[str, Signal], matcher: Matcher) -> Match | None:
    if not syncs:
        _check_one_clock(drive, reference)
        return None
    columns = reference.survey.columns
    typed = next((typed for typed in syncs if named(typed, columns)), next(iter(syncs)))
    column = find_signal(typed, columns, str(reference.path), "column")
    found = matcher(drive, syncs[typed], reference, column.name)
    log.info(
        "%s: its clock is %.3f s %s that of %s, and runs %.0f ppm %s; correlation %.4f, sure to ±%.0f ms",
        reference.path,
        abs(found.offset),
        "ahead of" if found.offset >= 0 else "behind",
        drive.name,
        abs(found.drift),
        "fast" if found.drift >= 0 else "slow",
        found.correlation,
        max(found.uncertainty * 1000, 1),
    )
    if found.is_cut_short:
        start, stop = ((time - reference.survey.first) / SECOND for time in (found.first, found.last))
        log.warning(
            "%s is used only from %.0f s to %.0f s after its start: outside that, '%s' disagrees with the drive",
            reference.path,
            start,
            stop,
            column.name,
        )
    return found


def _check_one_clock(drive: Drive, reference: Source) -> None:
    advice = "--sync COLUMN=SIGNAL with a quantity that both recorded"
    if not overlap(span(drive.sources), span([reference])):
        raise EdgevsError(
            f"{reference.path} ({_in_words(span([reference]))}) does not overlap {drive.name} "
            f"({_in_words(span(drive.sources))}). If their clocks differ, add {advice}"
        )
    log.warning("the references are taken to have the clocks of their drives. If they do not, add %s", advice)


def _in_words(times: tuple[int, int]) -> str:
    first, last = (time / SECOND for time in times)
    if first < 1e9:
        return f"{first:.1f} s to {last:.1f} s"
    return f"{datetime.fromtimestamp(first, timezone.utc):%Y-%m-%d %H:%M:%S} UTC, for {last - first:.0f} s"
