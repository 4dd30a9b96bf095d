"""Commands that look at users' files: inspect, decode and cache."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import edgevs
from edgevs.cli import options
from edgevs.cli.output import note, print_json, print_table, say
from edgevs.reports.figures import duration, number, size
from edgevs_runtime.base.errors import counted, listed

if TYPE_CHECKING:
    from edgevs_runtime.recordings.inspection import Inspection


def inspect(
    files: options.SomeFiles = None,
    dbc: options.Dbc = None,
    filter: Annotated[
        list[str] | None, Option("--filter", metavar="TEXT", help="Only signals with this in their name, or a glob.")
    ] = None,
    missing: options.Missing = None,
    time: options.Time = None,
    shape: options.Shape = None,
    sheet: options.Sheet = None,
    json: options.Json = False,
) -> None:
    """Show what is in logs, tables or a database, to choose sensors.

    \b
    Example:
      edgevs inspect logs/ --dbc car.dbc --filter temp
    """
    found = edgevs.inspect(
        files or [], dbc or [], filter=filter or [], **options.for_tables(missing, time, shape, sheet)
    )
    if json:
        return print_json(found.as_dict())
    if not found.drives:
        print_table(["signal", "unit"], [(signal.name, signal.unit) for signal in found.signals])
        return say(counted(len(found.signals), "signal"))
    _print_drives(found)
    if found.buses and not dbc and not found.signals:
        return say("Add --dbc FILE to see the signals.")
    print_table(
        ["signal", "unit", "kind", ">rate", ">min", ">max", ">gaps"],
        [
            (s.name, s.unit, s.kind, number(s.rate, "Hz"), number(s.min, digits=5), number(s.max, digits=5), s.gaps)
            for s in found.signals
        ],
    )
    say(counted(len(found.signals), "signal"))


def _print_drives(found: "Inspection") -> None:
    rows = []
    for drive in found.drives:
        first, *splits = drive.files
        name = f"{first} (+{len(splits)})" if splits else first
        rows.append((name, drive.format, f"{drive.frames:,}", duration(drive.duration), drive.skipped))
    print_table(["drive", "format", ">frames" if found.buses else ">rows", ">duration", ">skipped"], rows)
    say()
    for bus, frames in found.buses.items():
        ids = found.unknown_ids.get(bus, [])
        unknown = f"; {counted(len(ids), 'unknown id')}: {listed(ids, 12)}" if ids else ""
        say(f"bus {bus}: {counted(frames, 'frame')}{unknown}")


def decode(
    files: options.Files,
    out: Annotated[Path, Option("--out", metavar="FILE", help="A .csv or .parquet file.")],
    dbc: options.Dbc = None,
    period: options.Period = None,
    missing: options.Missing = None,
    time: options.Time = None,
    shape: options.Shape = None,
    sheet: options.Sheet = None,
) -> None:
    """Write every signal to a table, with a row per tick.

    \b
    Example:
      edgevs decode drive.log --dbc car.dbc --out drive.csv
    """
    rows = edgevs.decode(files, dbc or [], out=out, period=period, **options.for_tables(missing, time, shape, sheet))
    note("wrote %s to %s", counted(rows, "tick"), out)


def cache(clear: Annotated[bool, Option("--clear", help="Delete it. It is made again when needed.")] = False) -> None:
    """Show or clear the cache of decoded drives and checkpoints.

    EDGEVS_CACHE moves it to another folder.

    \b
    Example:
      edgevs cache --clear
    """
    info = edgevs.cache(clear=clear)
    say(f"{info.path}: {size(info.bytes)}, {counted(info.drives, 'drive')}")
