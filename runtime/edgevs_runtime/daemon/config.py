"""The daemon's settings, and their TOML file. docs/daemon.md lists them."""

import difflib
import ipaddress
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field

from edgevs_runtime.base import toml_files
from edgevs_runtime.base.errors import EdgevsError, first_line
from edgevs_runtime.base.toml_lines import Lines, Place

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


class Mqtt(_Section, frozen=True):
    host: Text
    topic: Annotated[str, Meta(min_length=1, max_length=1000)]  # of this vehicle; all its topics start with it
    port: Annotated[int, Meta(ge=1, le=65_535)] | None = None  # 8883, or 1883 without TLS
    tls: bool = True
    ca_file: Text | None = None  # the system's authorities, unless named
    cert_file: Text | None = None
    key_file: Text | None = None
    credentials: Text | None = None  # a file, so that the config holds no secret
    client_id: Annotated[str, Meta(min_length=1, max_length=1000)] | None = None  # the topic, unless named
    queue: Annotated[int, Meta(ge=1, le=10_000_000)] = 100_000

    def __post_init__(self) -> None:
        if not _is_host(self.host):  # not quoted, since a URL may hold a password
            raise ValueError("host must be a name or an address alone, with no scheme, user or port")
        if re.search(r"[+#\x00-\x1f\x7f-\x9f]|^\$|/$", self.topic):
            raise ValueError("topic may not hold + or #, start with $ or end with /")
        if not self.tls and (self.ca_file or self.cert_file):
            raise ValueError("certificates are named, but tls is false")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")


class Control(_Section, frozen=True):
    enabled: bool = True
    socket: str | None = None
    group_access: bool = False


class State(_Section, frozen=True):
    enabled: bool = True
    folder: Text | None = None  # systemd's StateDirectory, or else one of this user's
    trust_clock: bool = False  # it has a battery, so it is right after a restart though it is not synchronised


class Config(_Section, frozen=True):
    version: Annotated[int, Meta(ge=1)] = VERSION
    bundle: Text = "bundle"
    sensors: list[Text] = field(default_factory=lambda: ["all"])  # NAME or NAME@HZ
    watch: list[Text] = field(default_factory=list)
    correct: list[Text] = field(default_factory=list)  # whenever their physical value comes
    false_alarms: Annotated[float, Meta(ge=0.001, le=1000)] = 1.0  # accepted from the watch, per sensor and hour
    engine: Literal["auto", "cpu", "native", "cuda", "ort-tensorrt", "tensorrt"] = "auto"
    stdout: bool = True
    wait: bool = True  # for a channel that is missing at the start
    channel: Annotated[list[Channel], Meta(min_length=1)] = field(default_factory=lambda: [Channel()])
    control: Control = Control()
    state: State = State()
    file: File | None = None
    metrics: Metrics | None = None
    publish: Publish | None = None
    mqtt: Mqtt | None = None


_SECTIONS = {
    "": Config,
    "channel": Channel,
    "control": Control,
    "file": File,
    "metrics": Metrics,
    "mqtt": Mqtt,
    "publish": Publish,
    "state": State,
}
_PATHS = {  # by section, the keys that count from the config's folder
    "": ["bundle"],
    "control": ["socket"],
    "file": ["path"],
    "mqtt": ["ca_file", "cert_file", "key_file", "credentials"],
    "publish": ["dbc"],
    "state": ["folder"],
}


def _is_host(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return re.fullmatch(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", text, re.ASCII) is not None
    return True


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
    settings, lines = toml_files.parse_text(toml_files.read_text(path, "config", MAX_BYTES), str(path))
    if isinstance(version := settings.get("version"), int) and version > VERSION:
        raise EdgevsError(f"{path} has version {version}, and this edgevs reads up to {VERSION}. Upgrade edgevs")
    to_config(settings, str(path), lines)
    if "publish" in settings:
        settings["publish"].setdefault("dbc", Publish(0).dbc)
    for section, keys in _PATHS.items():
        table = settings.get(section, {}) if section else settings
        table |= {key: str(path.parent / table[key]) for key in keys if key in table}
    return settings


def to_config(settings: dict[str, Any], where: str, lines: Lines | None = None) -> Config:
    """`lines` are those of the file that the settings came from."""
    try:
        return msgspec.convert(settings, Config)
    except msgspec.ValidationError as error:
        problem, _, place = first_line(error).partition(" - at `$")
        place = place.strip(".`")  # as channel[0].name
        unnumbered = re.sub(r"\[\d+\]", "", place)
        keys = _keys_in(place)
        if unknown := re.search(r"unknown field `(.*)`", problem):
            key = unknown[1]
            keys += (key,)
            inside = f" in {place}" if place else ""
            complaint = f"unknown key '{key}'{inside}. {_known_keys(key, unnumbered)}"
        else:
            complaint = f"{place}: {problem.replace('`', '').replace(' | null', '')}. See docs/daemon.md"
        line = f", line {lines.of(*keys)}" if lines else ""
        raise EdgevsError(f"{where}{line}: {complaint}") from error


def _known_keys(unknown: str, section: str) -> str:
    if section == "mqtt" and unknown in ("user", "username", "password"):
        return "Put the user's name and the password into a file, and name it with credentials"
    known = _SECTIONS[section].__struct_fields__
    close = difflib.get_close_matches(unknown, known, 1)
    return f"Did you mean '{close[0]}'?" if close else f"The keys are: {', '.join(known)}"


def _keys_in(place: str) -> Place:
    """Of a place such as channel[0].name."""
    return tuple(int(part) if part.isdecimal() else part for part in re.findall(r"\w+", place))
