"""Running the daemon as a process: its settings, its signals and its log."""

import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.daemon.config import read_settings, to_config
from edgevs_runtime.daemon.loop import Daemon
from edgevs_runtime.daemon.outputs.sinks import Record, Sink

log = logging.getLogger("edgevs")


def run(
    config: str | Path | None = None,
    *,
    bundle: str | Path | None = None,
    channels: Iterable[str] | None = None,
    interface: str | None = None,
    bitrate: int | None = None,
    sensors: Iterable[str] | None = None,
    duration: float | None = None,
    on_readings: Callable[[Sequence[Record]], None] | None = None,
    **settings: Any,
) -> None:
    """Serve sensors until SIGINT or SIGTERM, or for `duration` seconds.

    Arguments override the config file. `settings` are further keys of that file, with a dict for a table; an unknown
    one is an error. A channel is `NAME` or `BUS=NAME`, and a sensor is `NAME` or `NAME@HZ`.
    """
    merged = read_settings(Path(config)) if config is not None else {}
    _override(merged, settings | {"bundle": bundle and str(bundle), "sensors": sensors and list(sensors)})
    merged["channel"] = _channels(merged.get("channel", [{}]), channels, interface, bitrate)
    checked = to_config(merged, "the options")
    if len({channel.name for channel in checked.channel}) < len(checked.channel):
        raise EdgevsError("a channel is named twice. Name each once")
    daemon = Daemon(checked)
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.enter_context(_on_signal("SIGINT", daemon.stop))
            stack.enter_context(_on_signal("SIGTERM", daemon.stop))
            stack.enter_context(_on_signal("SIGHUP", daemon.reload))
        if duration is not None:
            timer = threading.Timer(duration, daemon.stop)
            stack.callback(timer.cancel)
            timer.start()
        stack.enter_context(_log_in_background())
        daemon.run(on_readings)


def _override(settings: dict[str, Any], given: dict[str, Any]) -> None:
    for key, value in given.items():
        if isinstance(value, dict):
            settings[key] = settings.get(key, {}) | value
        elif value is not None:
            settings[key] = value


def _channels(
    tables: list[dict[str, Any]], names: Iterable[str] | None, interface: str | None, bitrate: int | None
) -> list[dict[str, Any]]:
    """The config's channel tables, as the arguments change them."""
    if names:
        parts = [text.rpartition("=") for text in names]
        tables = [{"name": name, "bus": bus or None} for bus, _, name in parts]
    if interface:
        tables = [table | {"interface": interface} for table in tables]
    if bitrate:
        tables = [table | {"options": table.get("options", {}) | {"bitrate": bitrate}} for table in tables]
    return tables


@contextmanager
def _on_signal(name: str, action: Callable[[], None]) -> Iterator[None]:
    number = getattr(signal, name, None)  # Windows has no SIGHUP
    if number is None:
        yield
        return
    before = signal.signal(number, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def _log_in_background() -> Iterator[None]:
    """A stderr that nobody reads must not stall the loop."""
    handlers = log.handlers

    def write(records: Sequence[logging.LogRecord]) -> None:
        for handler in handlers:
            handler.handle(records[0])

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            sink.put([record])

    sink = Sink("log", write, depth=1000, quiet=True)
    log.handlers = [Handler()] if handlers else []
    try:
        yield
    finally:
        log.handlers = handlers
        sink.close()
