"""How a text table was saved: its separator, its decimal mark, and where its names, units and numbers start."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from edgevs_runtime.recordings.tables.header import one_line
from edgevs_runtime.recordings.tables.merged_header import merged_names
from edgevs_runtime.recordings.tables.preamble import listed_names, settings_in, stated_step

MISSING_WORDS = frozenset(["", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf", "+inf"])
_OFF, _ON = "false off no inactive disabled aus nein falsch", "true on yes active enabled ein an ja wahr"
STATE_WORDS = dict.fromkeys(_OFF.split(), 0.0) | dict.fromkeys(_ON.split(), 1.0)
UNDECIDED = ""  # the decimal mark, where the first rows have only whole numbers
MAY_BE_THOUSANDS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
_NUMBER = re.compile(r"[-+\u2212]?(?:\d[\d.,' \xa0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_STARTS_WITH_A_NUMBER = re.compile(r'[\s",;|]*[-+]?\.?\d[-+\d.:/TZeE]*(?:["\t,;|]| +[-+]?\d|\s*$)')
_TAB_BESIDE_A_SEPARATOR = re.compile(r'(?:^|(?<=[,;]))[ "]*\t+|\t+[ "]*(?=[,;]|$)')
_LINES_TO_JUDGE = 400
_LINES_OF_A_HEADER = 40
_MOST_ROWS_OF_A_TITLE = 20
COMMENT = re.compile(r"\s*#(?!N/A|##+(?:[,;\t]|$)|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_NO_NAMES = "the lines above its rows give no names for its columns, so they are numbered. Add a header to name them"
_NAME_LACKING = "its header has a name too few, so the last column is taken to have none. If not, add the missing name"
_ROW_NAME = re.compile(r'"\d+"[,;\t ][^"]')  # as R writes it, with nothing above it in the header
DATE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|.*\d:\d\d|.*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d|"
    r"\d\d?(?: de |[-/. ]+)[^\W\d]{3,}(?:\.? del? |[-/., ]+)\d{2,4}$|\d{4} ?[年년] ?\d",
    re.I,
)


@dataclass(frozen=True)
class Dialect:
    separator: str  # a space stands for any run of blanks
    decimal: str
    first_row: int  # lines before the first row of numbers
    names: list[str]
    units: list[str]
    least_cells: int  # of a row; a last column, such as one for comments, may be left off
    step: float | None  # seconds from row to row, where a setting above it states them
    remarks: list[str]


class Unclear(ValueError):
    """Why a table is not read, and what to do about it."""


def cells_of(line: str, separator: str) -> list[str]:
    text = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [text]


def _is_data(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or DATE.match(cell))


def _separator(lines: list[str]) -> str | None:
    """The first that gives most lines the same number of cells, some of them numbers. Commas may be decimal."""
    tail = [line for line in lines if line.strip() and not COMMENT.match(line)][-50:]
    for separator in "\t;|, ":
        if separator == "," and _has_blanks_between_decimal_commas(tail):
            continue
        if separator == "\t" and _has_tabs_as_padding(tail):
            continue
        rows = [cells_of(line, separator) for line in tail]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        has_numbers = any(_is_data(cell) for row in rows if len(row) == width for cell in row)
        if count > 0.4 * len(rows) and has_numbers:
            return separator
    is_one_column = sum(_is_data(line.strip()) for line in tail) > 0.6 * len(tail)
    return "," if is_one_column else None


def _has_tabs_as_padding(lines: list[str]) -> bool:
    """A tab before a cell keeps a spreadsheet from converting it."""
    bare = [_TAB_BESIDE_A_SEPARATOR.sub("", line) for line in lines if not re.fullmatch(r"\s*-?\d+,\d+\s*", line)]
    return sum("\t" not in line and bool(re.search("[,;]", line)) for line in bare) > len(lines) / 2


def _has_blanks_between_decimal_commas(lines: list[str]) -> bool:
    return sum(bool(re.search(r",\d+\s+[-+]?\d+,\d", line)) for line in lines) > len(lines) / 2


def _is_row_of_numbers(row: list[str], numeric: list[int]) -> bool:
    cells = [row[column] for column in numeric if column < len(row) and row[column].lower() not in MISSING_WORDS]
    if not cells or COMMENT.match(row[0]) or 2 * len(row) <= numeric[-1] + 1:
        return False
    numbers = sum(map(_is_data, cells))
    return numbers >= 1 if len(cells) == 2 else numbers > len(cells) / 2


def _numbers_are_names(row: list[str], below: list[list[str]]) -> bool:
    """Whether a first row is a header of ids: text or distinct whole numbers, unlike all that is under them."""
    if len(set(row)) < len(row) or len(below) < 3:
        return False
    odd = 0
    for column, cell in enumerate(row):
        under = [r[column] for r in below if column < len(r) and _is_data(r[column])]
        if not _is_data(cell):
            if cell.lower() not in MISSING_WORDS and len(under) > 0.9 * len(below):
                return True
        elif not cell.isdecimal():
            return False
        elif numbers := [float(text.replace(",", ".")) for text in under if re.fullmatch(r"-?\d+[.,]?\d*", text)]:
            reach = 3 * (max(numbers) - min(numbers))
            odd += not min(numbers) - reach <= int(cell) <= max(numbers) + reach
    counts_columns = len(row) > 2 and row in ([str(i + start) for i in range(len(row))] for start in (0, 1))
    return counts_columns or (len(row) > 1 and odd >= 0.8 * len(row))


def _decimal(cells: list[str], separator: str) -> str:
    votes = Counter[str]()
    for cell in cells:
        marks = re.findall(r"[.,]", cell)
        if len(set(marks)) == 2:
            votes[marks[-1]] += 1
        elif len(marks) > 1:
            votes["." if marks[0] == "," else ","] += 1
        elif marks and not re.fullmatch(MAY_BE_THOUSANDS, cell):
            votes[marks[0]] += 1
    if votes:
        return votes.most_common(1)[0][0]
    # All that is left looks like 1,234 or 1.234.
    for mark in ",." if separator == ";" else ",":
        marked = [cell for cell in cells if mark in cell]
        if marked and (separator == "," or any(re.fullmatch(r"-?[1-9]\d{2}", cell) for cell in cells)):
            raise Unclear(
                f"'{marked[0]}' may have a decimal mark or a thousands mark. Save it without thousands marks, "
                f"with decimal points"
            )
    if any("," in cell for cell in cells):
        return ","
    return "." if separator == "," or any("." in cell for cell in cells) else UNDECIDED


def sniff(lines: list[str]) -> Dialect | None:
    """From the first lines of a file; None if they are no table."""
    body, end = _body(lines)
    start = max(body - _LINES_OF_A_HEADER, 0)
    dialect = _sniff(lines[:end], start, body)
    if dialect is None or (start and dialect.first_row == start):  # the rows begin further up
        return _sniff(lines, 0, 0)
    return dialect


def _body(lines: list[str]) -> tuple[int, int]:
    """Where the rows seem to start and stop, since settings above them or a summary below may outnumber them."""
    runs: list[list[int]] = [[]]
    for place, line in enumerate(lines):
        if _STARTS_WITH_A_NUMBER.match(line):
            runs[-1].append(place)
        elif line.strip(' \t,;|"') and runs[-1]:
            runs.append([])
    longest = max(map(len, runs))
    if longest < 2:
        return 0, len(lines)
    body = next(run for run in runs if len(run) >= min(longest, _MOST_ROWS_OF_A_TITLE + 1))
    return body[0], max(run[-1] for run in runs if run) + 1


def _sniff(all_lines: list[str], start: int, body: int) -> Dialect | None:
    lines, body = all_lines[start : body + _LINES_TO_JUDGE], body - start
    separator = _separator(lines[body:])
    if separator is None:
        return None
    rows = [cells_of(line, separator) for line in lines]
    filled = [row for row in rows[body:] if any(row)]
    tail = filled[len(filled) // 2 :]
    counts = Counter(column for row in tail for column, cell in enumerate(row) if _is_data(cell))
    numeric = sorted(column for column, count in counts.items() if count >= 0.3 * len(tail))
    if not numeric:
        return None
    is_numbers = [any(row) and _is_row_of_numbers(row, numeric) for row in rows]
    headers, first = _headers_and_first_row(rows, numeric, is_numbers, body)
    if first is None:
        return None
    below = [row for row, yes in zip(rows[first + 1 :], is_numbers[first + 1 :], strict=True) if yes]
    if not headers and _numbers_are_names(rows[first], below):
        headers, first = [first], first + 1
    width = Counter(len(row) for row in [rows[min(first, len(rows) - 1)], *below]).most_common(1)[0][0]
    above = all_lines[: start + first]
    fitting = [rows[i] for i in headers if abs(len(rows[i]) - width) <= 1] or [rows[i] for i in headers]
    names, units = _names_and_units(fitting, rows[:first])
    if sum(map(bool, names)) < width - 1 or not names:
        names, units = _listed_above(above, width) or (names, units)
    remarks = [_NO_NAMES] if not names and any(map(str.strip, above)) else []
    if names and len(names) == width - 1 and any(row[-1] for row in below if len(row) == width):
        if _ROW_NAME.match(lines[first]):
            names, units = ["", *names], ["", *units]
        elif separator != " ":
            remarks.append(_NAME_LACKING)
    if separator == " " and names and len(names) != width:
        raise Unclear(
            f"its header has {len(names)} words and its rows {width} cells. Put names with blanks in quotes, "
            f"or save it as CSV"
        )
    least_cells = width if width == len(names) - 1 and _is_for_comments(names[-1]) else max(width, len(names))
    width = max(width, len(names))
    names = [(names[i] if i < len(names) else "") or f"column{i + 1}" for i in range(width)]
    cells = [
        cell
        for row in rows[first:]
        for cell in row
        if _NUMBER.fullmatch(cell) and not re.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}", cell)
    ]
    units, step = (units + [""] * width)[:width], stated_step(settings_in(above))
    return Dialect(separator, _decimal(cells, separator), start + first, names, units, least_cells, step, remarks)


def _listed_above(lines: list[str], width: int) -> tuple[list[str], list[str]] | None:
    """Such a list may leave out the clock, which comes first."""
    names, units = listed_names(lines, (width, width - 1))
    unnamed = [""] * (width - len(names))
    return (unnamed + names, unnamed + units) if names else None


def _headers_and_first_row(
    rows: list[list[str]], numeric: list[int], is_numbers: list[bool], body: int
) -> tuple[list[int], int | None]:
    """The numbers start after the last full row of text near the top: a title may hold numbers too."""
    headers: list[int] = []
    for place, row in enumerate(rows[: max(2, body, len(rows) // 2)]):
        is_near_the_top = sum(is_numbers[body:place]) <= _MOST_ROWS_OF_A_TITLE
        is_repeated = any(rows[earlier] == row for earlier in headers)
        if headers and place == body and row and _is_data(row[0]) and len(row) == len(rows[headers[-1]]):
            is_numbers[place] = True  # a first row whose other cells are faults, and no row of units
        if is_near_the_top and not is_repeated and not is_numbers[place] and _is_heading(row, numeric):
            headers.append(place)
    starts_as_a_row = (place for place, row in enumerate(rows) if _may_lead_the_rows(row, len(rows[body])))
    start = headers[-1] + 1 if headers else min(next((p for p in starts_as_a_row if is_numbers[p]), body), body)
    first = next((place for place in range(start, len(rows)) if is_numbers[place]), None)
    return [place for place in headers if not any(is_numbers[place:first])], first


def _may_lead_the_rows(row: list[str], width: int) -> bool:
    """A word before numbers is a setting, unless it is the clock's name before an id for each further column."""
    is_of_ids = len(row) == width and all(cell.isdecimal() for cell in row[1:])
    return not row or not row[0] or _is_data(row[0]) or is_of_ids


def _is_for_comments(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)(?:comment|note|remark|marker|event|kommentar)s?|", name))


def _is_heading(row: list[str], numeric: list[int]) -> bool:
    words = [c for c in numeric if c < len(row) and row[c].lower() not in MISSING_WORDS and not _is_data(row[c])]
    has_unnamed_index = numeric[0] == 0 and row[:1] == [""]
    return len(words) > 0.5 * (len(numeric) - has_unnamed_index)


def _names_and_units(headers: list[list[str]], above: list[list[str]]) -> tuple[list[str], list[str]]:
    if not headers:
        return [], []
    # Of the rows of text, the names are the first with the most different cells; units come next.
    names = max(
        headers,
        key=lambda row: (
            len({cell for cell in row if cell and not _NUMBER.fullmatch(cell)})
            + (row[0] == "" and len(set(row)) == len(row))
        ),
    )
    last, units = above.index(names), list[str]()
    for upper in (last - 1, last):
        pair = above[upper : upper + 2] if upper >= 0 else []
        is_text = not any(_is_data(cell) or COMMENT.match(cell) for row in pair for cell in row)
        if len(pair) == 2 and is_text and (merged := merged_names(*pair)):
            last, (names, units) = upper + 1, merged
            break
    if below := next((row for row in above[last + 1 :] if any(row) and row != ["[data]"]), None):
        units = [cell or own for cell, own in zip_longest(below, units, fillvalue="")]
    units = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell) for cell in units]
    if names[0].startswith("#"):
        names = [names[0].lstrip("# "), *names[1:]] if names[0].strip("# ") else names[1:]
    if not units and "time/s" in names:  # then the others have their units after a slash too
        units = [name.partition("/")[2] for name in names]
    return [one_line(re.sub(r"^'(?='*[=+@-])", "", name)) for name in names], units
