"""Options that several commands share."""

import csv
from pathlib import Path
from typing import Annotated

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
Engine = Annotated[str | None, Option("--engine", metavar="NAME", help="auto, cpu, cuda, ort-tensorrt or tensorrt.")]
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
