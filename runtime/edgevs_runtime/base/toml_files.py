"""Reading a TOML file that someone wrote by hand: a spec, or the daemon's config."""

import re
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.base.streams import wide_encoding
from edgevs_runtime.base.toml_lines import Lines, tomllib

_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
_ADVICE = {  # by what the line holds; much of it is invisible, and comes with pasting
    "[\xa0\u2009\u200b\u202f\ufeff]": "It has a blank that is no plain space, such as a no-break space. Type it again",
    "[\u2018\u2019\u201c-\u201e]": "Use straight quotes",
    "\u2212|[=\\[,] *\u2013": "Use a plain minus sign",
    r"^\s*```": "Delete the lines with ```",
    r'"[^"]*\\': "Write a path with / in place of each backslash",
    r"= *-?\d+,\d": "Write numbers with a decimal point",
    r"= *(?:True|False|TRUE|FALSE)\b": "Write true and false in lower case",
}


def read_text(path: Path, noun: str, most_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise EdgevsError(f"cannot read the {noun} {path}: {error.strerror}. Check the path") from error
    if len(content) > most_bytes:
        limit = f"{most_bytes // 1000:,} kB"
        raise EdgevsError(f"{path} is larger than a {noun}'s limit of {limit}. Check that it is the {noun}")
    try:
        text = content.decode(wide_encoding(content) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise EdgevsError(f"{path}, line {line}: it is not UTF-8 text. Save it as UTF-8") from error
    return re.sub(r"\r(?!\n)", "\n", text)


def parse_text(text: str, file: str) -> tuple[dict[str, Any], Lines]:
    try:
        return tomllib.loads(text), Lines(text)
    except RecursionError as error:
        raise EdgevsError(f"{file} is nested too deeply. Check that it is the right file") from error
    except ValueError as error:
        lines, place = text.rstrip("\n").split("\n"), _PLACE.search(str(error))
        number = min(int(place[1]), len(lines)) if place and place[1] else len(lines)
        fitting = (advice for pattern, advice in _ADVICE.items() if re.search(pattern, lines[number - 1]))
        advice = next(fitting, "Check its brackets, and put text, and names with blanks, in quotes")
        cause = _PLACE.sub("", first_line(error))
        raise EdgevsError(f"{file}, line {number}: it is not TOML ({cause}). {advice}") from error
