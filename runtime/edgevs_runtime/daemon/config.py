"""The daemon's settings, and their TOML file. docs/daemon.md lists them."""

import difflib
import ipaddress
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
    for section, keys in _PATHS.items():
        table = settings.get(section, {}) if section else settings
        table |= {key: str(path.parent / table[key]) for key in keys if key in table}
    return settings


def to_config(settings: dict[str, Any], where: str, text: str = "") -> Config:
    """`text` is the file that the settings came from, for the line of a mistake."""
    try:
        return msgspec.convert(settings, Config)
    except msgspec.ValidationError as error:
        problem, _, place = first_line(error).partition(" - at `$")
        place = place.strip(".`")  # as channel[0].name
        unnumbered = re.sub(r"\[\d+\]", "", place)
        if unknown := re.search(r"unknown field `(.*)`", problem):
            key = unknown[1]
            inside = f" in {place}" if place else ""
            complaint = f"unknown key '{key}'{inside}. {_known_keys(key, unnumbered)}"
        else:
            key = unnumbered.rpartition(".")[2]
            complaint = f"{place}: {problem.replace('`', '').replace(' | null', '')}. See docs/daemon.md"
        raise EdgevsError(f"{where}{_line_of(key, text)}: {complaint}") from error


def _known_keys(unknown: str, section: str) -> str:
    if section == "mqtt" and unknown in ("user", "username", "password"):
        return "Put the user's name and the password into a file, and name it with credentials"
    known = _SECTIONS[section].__struct_fields__
    close = difflib.get_close_matches(unknown, known, 1)
    return f"Did you mean '{close[0]}'?" if close else f"The keys are: {', '.join(known)}"


def _line_of(key: str, text: str) -> str:
    sets_it = re.compile(rf"\s*\[*{re.escape(key)}\s*[=\]]")
    numbers = [number for number, line in enumerate(text.splitlines(), 1) if sets_it.match(line)]
    return f", line {numbers[0]}" if len(numbers) == 1 else ""
