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
    for key, value in (settings | {"bundle": bundle and str(bundle), "sensors": sensors and list(sensors)}).items():
        if value is not None:
            merged[key] = merged.get(key, {}) | value if isinstance(value, dict) else value
    if channels:
        parts = [text.rpartition("=") for text in channels]
        merged["channel"] = [{"name": name, "bus": bus or None} for bus, _, name in parts]
    if interface:
        merged["channel"] = [channel | {"interface": interface} for channel in merged.get("channel", [{}])]
    if bitrate:
        merged["channel"] = [
            c | {"options": c.get("options", {}) | {"bitrate": bitrate}} for c in merged.get("channel", [{}])
        ]
    checked = to_config(merged, "the options")
    if len({channel.name for channel in checked.channel}) < len(checked.channel):
        raise EdgevsError("a channel is named twice. Name each once")
    daemon = Daemon(checked)
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            actions = {"SIGINT": daemon.stop, "SIGTERM": daemon.stop, "SIGHUP": daemon.reload}
            for name, action in actions.items():
                if number := getattr(signal, name, None):
                    stack.callback(signal.signal, number, signal.signal(number, lambda *_, act=action: act()))
        if duration is not None:
            timer = threading.Timer(duration, daemon.stop)
            stack.callback(timer.cancel)
            timer.start()
        stack.enter_context(_log_in_background())
        daemon.run(on_readings)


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
