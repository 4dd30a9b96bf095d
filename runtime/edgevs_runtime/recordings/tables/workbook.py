"""The sheets of an Excel workbook as tab-separated text, so that each is read like any other table."""

import csv
import warnings
import zipfile
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from edgevs_runtime.base.errors import EdgevsError, first_line, require
from edgevs_runtime.base.streams import check_unpacked_size
from edgevs_runtime.recordings.tables.dialect import Unclear
from edgevs_runtime.recordings.tables.findings import Findings

MAX_CELLS = 200_000_000


class Sheet(NamedTuple):
    title: str
    path: Path
    numbers: int


def write_sheets(path: Path, wanted: str, folder: Path, findings: Findings) -> list[Sheet]:
    """Text files in `folder` with the sheet that is wanted, or else all that hold numbers."""
    check_unpacked_size(path)
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            if "xl/workbook.xml" not in zipfile.ZipFile(file).namelist():
                raise Unclear("it is a document, but no Excel workbook (.xlsx). Save it as CSV or as .xlsx")
            warnings.simplefilter("ignore")  # about styles and extensions
            openpyxl = require("openpyxl", "train", f"reading {path}")
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            if named := [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]:
                findings.used_hints.append(wanted)
                sheets = named
            counts = [_write(sheet, folder / str(place)) for place, sheet in enumerate(sheets)]
    except (EdgevsError, Unclear, MemoryError):
        raise
    except Exception as error:  # a damaged workbook raises whatever it happens to trip
        raise Unclear(f"the workbook is damaged ({first_line(error)}). Save it again, or as CSV") from error
    if not any(counts):
        raise Unclear("no sheet holds rows of numbers. If they are formulas, open the workbook and save it again")
    return [Sheet(sheets[place].title, folder / str(place), count) for place, count in enumerate(counts) if count]


def _write(sheet: Any, path: Path) -> int:
    """Gives the number of cells that are numbers, or text with a digit."""
    sheet.reset_dimensions()  # the size that a sheet states may be wrong either way
    numbers, cells, width = 0, 0, 0
    with path.with_suffix(".ragged").open("w+", newline="", encoding="utf-8") as ragged:
        writer = csv.writer(ragged, delimiter="\t", lineterminator="\n")
        for row in sheet.iter_rows(values_only=True):
            texts = [_text(value) for value in row]
            cells += max(len(texts), 1)
            while texts and not texts[-1]:
                texts.pop()
            writer.writerow(texts)
            numbers += sum(text.lstrip('-"')[:1].isdigit() for text in texts)
            width = max(width, len(texts))
            if cells > MAX_CELLS:
                raise Unclear(f"its sheet '{sheet.title}' has more than the limit of {MAX_CELLS:,} cells. Split it")
        ragged.seek(0)
        with path.open("w", encoding="utf-8") as out:  # a workbook leaves out the empty cells at a row's end
            for line in (line.rstrip("\n") for line in ragged):
                left_out = width - 1 - line.count("\t") if line else 0
                out.write(line + "\t" * left_out + "\n")
    return numbers


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        return f"{'-' if value < timedelta() else ''}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else " ".join(str(value).split())
