"""Filling a template. Jinja escapes every value, so users' names stay text."""

import re
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

import edgevs
from edgevs.reports import figures
from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.replay.requirements import share_text

_JOINT = re.compile(r"(?<=[_/\\])(?=[^_/\\])|(?<=\.)(?=\w{5})")  # an ending such as .log.gz stays whole


def breakable(name: object) -> Markup:
    """A name that a narrow column may break after a separator, and so not in the middle of a word."""
    return Markup("<wbr>").join(_JOINT.split(str(name)))


def write_page(template: str, path: Path, **values: Any) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": figures.number, "percent": figures.percent, "duration": figures.duration}
    environment.filters |= {"breakable": breakable, "share": share_text, "file_name": lambda name: Path(name).name}
    page = environment.get_template(template).render(version=edgevs.__version__, **values)
    with new_file(path) as scratch:
        scratch.write_text(page, "utf-8", "replace")
