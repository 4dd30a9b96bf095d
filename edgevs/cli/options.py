"""Options that several commands share."""

import csv
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

Files = Annotated[
    list[Path], Argument(metavar="FILE...", help="CAN logs, tables, or folders of them.", show_default=False)
]
SomeFiles = Annotated[list[Path] | None, Argument(metavar="[FILE]...", help="CAN logs, tables, or folders of them.")]
Dbc = Annotated[
    list[str] | None, Option("--dbc", metavar="[BUS=]FILE", help="A DBC, KCD, SYM or ARXML file. Repeatable.")
]
Period = Annotated[
    float | None, Option("--period", metavar="SECONDS", help="Between ticks. Default: 0.1, or a table's own.")
]
Missing = Annotated[
    list[float] | None, Option("--missing", metavar="NUMBER", help="Means no value in a table, as -9999.")
]
Time = Annotated[
    list[str] | None,
    Option("--time", metavar="COLUMN[=UNIT]", help="A table's clock, as Zeit=ms or UTC=hhmmss; or none. Repeatable."),
]
Shape = Annotated[
    str | None,
    Option(
        "--shape",
        metavar="SHAPE",
        help="Of a table: wide (a column per signal), long[=NAME,VALUE] (a row per reading), or paired (a time column "
        "per signal).",
    ),
]
Sheet = Annotated[
    str | None, Option("--sheet", metavar="NAME", help="Of a workbook. Default: the one with most numbers.")
]
Reference = Annotated[
    list[Path] | None,
    Option("--reference", metavar="PATH", help="A second recorder's file or folder, with the sensors. Repeatable."),
]
Sync = Annotated[
    list[str] | None,
    Option(
        "--sync",
        metavar="COLUMN=SIGNAL",
        help="A quantity in both the reference and the drive, to find the clock's offset and drift; or none.",
    ),
]
Exclude = Annotated[
    list[str] | None, Option("--exclude", metavar="GLOB", help="Signals that may not be inputs. Repeatable.")
]
Sensors = Annotated[list[str] | None, Option("--sensors", metavar="A,B", help="Default: all.")]
Watch = Annotated[
    list[str] | None,
    Option("--watch", metavar="A,B", help="Raise events when these disagree with the physical sensor."),
]
Bundle = Annotated[Path, Option("--bundle", metavar="DIR", help="What export wrote.")]
Model = Annotated[Path, Option("--model", metavar="DIR", help="What train wrote.")]
Engine = Annotated[
    str | None, Option("--engine", metavar="NAME", help="auto, native, cpu, cuda, ort-tensorrt or tensorrt.")
]
MaxInputs = Annotated[int | None, Option("--max-inputs", metavar="K", min=1, help="The most inputs a sensor may have.")]
Threshold = Annotated[
    float | None, Option("--threshold", metavar="R", min=0, max=1, help="Drop inputs with less relevance than this.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Report = Annotated[Path | None, Option("--report", metavar="FILE.html", help="Write a report that works offline.")]
Socket = Annotated[Path | None, Option("--socket", metavar="PATH", help="The daemon's control socket.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any setting of docs/training.md. Repeatable.")
]


def names(lists: list[str] | None) -> list[str]:
    """`A,B` as names. One with a comma in it goes in double quotes."""
    rows = csv.reader((text.replace("\n", " ") for text in lists or []), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    if bad := [text for text in texts or [] if "=" not in text]:
        raise BadParameter(f"'{bad[0]}' has no '='", param_hint=option)
    return {name.strip(): value for name, _, value in (text.partition("=") for text in texts or [])}


def column_pairs(texts: list[str] | None, option: str) -> dict[str, str]:
    """`COLUMN=SIGNAL`, where a column's name may have an equals sign of its own."""
    pairs(texts, option)
    return {column.strip(): signal.strip() for column, _, signal in (text.rpartition("=") for text in texts or [])}


def sync_pairs(texts: list[str] | None) -> dict[str, str] | None:
    if not texts:
        return None
    return {} if texts == ["none"] else column_pairs(texts, "--sync")


def for_tables(missing: Missing, time: Time, shape: Shape, sheet: Sheet) -> dict[str, Any]:
    """The keywords that all functions take which read tables."""
    return {"missing": missing or [], "time": time or [], "shape": shape, "sheet": sheet}


def unless_default(option: str, folder: Path) -> str:
    """The option as it must be typed in the next command. Its default is a folder of its own name."""
    return "" if folder == Path(option) else f" --{option} {shlex.quote(str(folder))}"


def files_at(*paths: Path | None) -> list[Path]:
    """These files, and those in these folders, as far as they exist."""
    return [file for path in paths if path for file in (path, *path.glob("*")) if file.is_file()]
