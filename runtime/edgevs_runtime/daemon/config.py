"""The daemon's settings, and their TOML file. docs/daemon.md lists them."""

import difflib
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.base.streams import wide_encoding

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

VERSION = 1
MAX_BYTES = 1 << 20
Text = Annotated[str, Meta(min_length=1)]


class _Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Channel(_Section, frozen=True):
    name: Text = "can0"
    interface: Text = "socketcan"
    bus: str | None = None  # the bundle's name for it, where that differs
    options: dict[str, str | int | float | bool] = field(default_factory=dict)  # for python-can, such as bitrate


class File(_Section, frozen=True):
    path: Text
    max_megabytes: Annotated[float, Meta(gt=0, le=1e6)] = 64
    keep: Annotated[int, Meta(ge=1, le=10_000)] = 8


class Metrics(_Section, frozen=True):
    port: Annotated[int, Meta(ge=1, le=65_535)]
    host: Text = "127.0.0.1"


class Publish(_Section, frozen=True):
    first_id: Annotated[int, Meta(ge=0, lt=1 << 29)]
    extended: bool = False
    channel: str | None = None  # the first, unless named
    dbc: Text = "edgevs.dbc"


class Control(_Section, frozen=True):
    enabled: bool = True
    socket: str | None = None
    group_access: bool = False


class Config(_Section, frozen=True):
    version: Annotated[int, Meta(ge=1)] = VERSION
    bundle: Text = "bundle"
    sensors: list[Text] = field(default_factory=lambda: ["all"])  # NAME or NAME@HZ
    watch: list[Text] = field(default_factory=list)
    engine: Literal["auto", "cpu", "cuda", "ort-tensorrt", "tensorrt"] = "auto"
    stdout: bool = True
    wait: bool = True  # for a channel that is missing at the start
    channel: Annotated[list[Channel], Meta(min_length=1)] = field(default_factory=lambda: [Channel()])
    control: Control = Control()
    file: File | None = None
    metrics: Metrics | None = None
    publish: Publish | None = None


_SECTIONS = {"": Config, "channel": Channel, "file": File, "metrics": Metrics, "publish": Publish, "control": Control}


def parse_rates(requests: Iterable[str]) -> dict[str, float | None]:
    rates: dict[str, float | None] = {}
    for request in requests:
        # A J1939 sender's `@` comes before the dot of a signal's name; a rate is at the very end.
        match = re.fullmatch(r"(.+)@\s*([-+]?[\d.]+(?:e-?\d+)?)\s*(?:Hz)?", request, re.IGNORECASE)
        try:
            rates[match[1] if match else request] = float(match[2]) if match else None
        except ValueError as error:
            raise EdgevsError(f"'{request}' has no rate in Hz after its @. Write it as Torque@10") from error
    return rates


def read_settings(path: Path) -> dict[str, Any]:
    """A config file's keys, with its paths made relative to the file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise EdgevsError(f"{path} is larger than the limit of 1 MB for a config. Is it the right file?")
        text = raw.decode(wide_encoding(raw) or "utf-8-sig")
        settings = tomllib.loads(text)
    except OSError as error:
        raise EdgevsError(f"cannot read {path}: {error.strerror}. Check the path after --config") from error
    except UnicodeDecodeError as error:
        raise EdgevsError(f"{path} is not UTF-8 at byte {error.start}. Save it as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise EdgevsError(f"{path} is not TOML: {error}. Mend that line") from error
    if isinstance(version := settings.get("version"), int) and version > VERSION:
        raise EdgevsError(f"{path} has version {version}, and this edgevs reads up to {VERSION}. Upgrade edgevs")
    to_config(settings, str(path), text)
    if "publish" in settings:
        settings["publish"].setdefault("dbc", Publish(0).dbc)
    for section, key in (("", "bundle"), ("file", "path"), ("publish", "dbc"), ("control", "socket")):
        table = settings.get(section, {}) if section else settings
        if key in table:
            table[key] = str(path.parent / table[key])
    return settings


def to_config(settings: dict[str, Any], where: str, text: str = "") -> Config:
    try:
        return msgspec.convert(settings, Config)
    except msgspec.ValidationError as error:
        problem, _, place = first_line(error).partition(" - at `$")
        place = place.strip(".`")
        unknown = re.search(r"unknown field `(.*)`", problem)
        key = unknown[1] if unknown else re.sub(r".*\.|\[\d+\]", "", place)
        lines = [n for n, line in enumerate(text.splitlines(), 1) if re.match(rf"\s*\[*{re.escape(key)}\s*[=\]]", line)]
        where += f", line {lines[0]}" if len(lines) == 1 else ""
        if not unknown:
            raise EdgevsError(
                f"{where}: {place}: {problem.replace('`', '').replace(' | null', '')}. See docs/daemon.md"
            ) from error
        known = _SECTIONS[re.sub(r"\[\d+\]", "", place)].__struct_fields__
        close = difflib.get_close_matches(key, known, 1)
        advice = f"Did you mean '{close[0]}'?" if close else f"The keys are: {', '.join(known)}"
        raise EdgevsError(f"{where}: unknown key '{key}'{f' in {place}' if place else ''}. {advice}") from error
