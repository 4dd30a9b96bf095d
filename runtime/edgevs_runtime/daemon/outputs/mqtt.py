"""Readings and events to an MQTT broker, which may be away for a long time."""

import contextlib
import json
import logging
import re
import ssl
import stat
import sys
import threading
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from edgevs_runtime.base.errors import EdgevsError, first_line, require
from edgevs_runtime.base.streams import wide_encoding
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.faults import Fault
from edgevs_runtime.daemon.outputs.sinks import Record
from edgevs_runtime.serving.readings import Reading

log = logging.getLogger("edgevs")
_AT_LEAST_ONCE = 1  # MQTT's quality of service
_MOST_UNCONFIRMED = 100  # messages that paho holds, and sends again after a lost connection
_KEEPALIVE_SECONDS = 20
_LONGEST_RETRY_SECONDS = 15
_CLOSING_SECONDS = 2.0
_MAX_CREDENTIALS_BYTES = 65_535  # MQTT's own limit for each of the two
_NOT_IN_A_LEVEL = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]")


class MqttOutput:
    """Records wait in a queue of our own, since paho's would drop the newest when full, and not the oldest."""

    name = "mqtt"

    def __init__(self, settings: config.Mqtt) -> None:
        paho = require("paho.mqtt.client", "mqtt", "the MQTT output")
        port = settings.port or (8883 if settings.tls else 1883)
        self.lost = 0
        self._topic, self._broker = settings.topic, f"the MQTT broker {settings.host}:{port}"
        self._queue: deque[Record] = deque(maxlen=settings.queue)
        self._unconfirmed: set[int] = set()  # message ids of records
        self._confirmed: deque[int] = deque()  # from paho's thread, perhaps before `publish` has given the id
        self._changed = threading.Condition()
        self._is_connected = self._closing = False
        self._away, self._full = Fault(), Fault()
        # With a steady id, a new connection ends the old one at once, whose will could otherwise come after "online".
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, settings.client_id or settings.topic)
        if settings.tls:
            client.tls_set_context(_tls_context(settings))
        if settings.credentials:
            client.username_pw_set(*_read_credentials(Path(settings.credentials)))
            if not settings.tls:
                log.warning("mqtt.tls is off, so the password goes to %s unencrypted", self._broker)
        client.will_set(f"{self._topic}/status", "offline", _AT_LEAST_ONCE, retain=True)
        client.max_inflight_messages_set(0)  # no limit but ours
        client.reconnect_delay_set(1, _LONGEST_RETRY_SECONDS)
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_disconnect = self._on_disconnect
        client.on_publish = self._on_publish
        client.connect_async(settings.host, port, _KEEPALIVE_SECONDS)
        client.loop_start()
        self._thread = threading.Thread(target=self._feed, name="edgevs mqtt", daemon=True)
        self._thread.start()

    @property
    def is_working(self) -> bool:
        return self._is_connected

    def put(self, records: Sequence[Record]) -> None:
        with self._changed:
            waiting = len(self._queue) + len(records)
            self._queue.extend(records)
            if dropped := waiting - len(self._queue):
                self.lost += dropped
                self._full.happen(f"the queue for {self._broker} is full, so its oldest readings are dropped")
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_CLOSING_SECONDS)
        with self._changed:
            self.lost += len(self._queue) + len(self._unconfirmed)
            self._queue.clear()
        if self._is_connected:  # a broker keeps back the will of a client that takes its leave
            with contextlib.suppress(RuntimeError):  # the connection is lost this moment, and the will says it
                self._say("offline").wait_for_publish(_CLOSING_SECONDS)
        self._client.disconnect()

    def _feed(self) -> None:
        while (record := self._next()) is not None:
            kind = "readings" if isinstance(record, Reading) else "events"
            sensor = _NOT_IN_A_LEVEL.sub(lambda found: quote(found[0], safe=""), record.sensor)
            payload = json.dumps(record.as_dict())
            self._unconfirmed.add(self._client.publish(f"{self._topic}/{kind}/{sensor}", payload, _AT_LEAST_ONCE).mid)

    def _next(self) -> Record | None:
        """The oldest record, once the broker can take it. None when it is closed and no more can be done."""
        with self._changed:
            while True:
                while self._confirmed:
                    self._unconfirmed.discard(self._confirmed.popleft())
                if self._queue and self._is_connected and len(self._unconfirmed) < _MOST_UNCONFIRMED:
                    return self._queue.popleft()
                if self._closing and not (self._is_connected and self._unconfirmed):
                    return None
                self._changed.wait()

    def _say(self, status: str) -> Any:
        return self._client.publish(f"{self._topic}/status", status, _AT_LEAST_ONCE, retain=True)

    def _set_connected(self, is_connected: bool) -> None:
        with self._changed:
            self._is_connected = is_connected
            self._changed.notify()

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._report(f"{self._broker} refuses the connection ({reason}). Check mqtt.credentials")
            return
        if self._away.active:
            self._away.end(f"{self._broker} is back")
        else:
            log.info("connected to %s", self._broker)
        self._say("online")
        self._set_connected(True)

    def _on_connect_fail(self, *_: Any) -> None:
        error = sys.exc_info()[1]  # paho calls this while it handles the error, but does not pass it
        cause = first_line(error) if error else "no reason given"
        advice = "Check mqtt.tls and mqtt.ca_file" if isinstance(error, ssl.SSLError) else "Readings are queued"
        self._report(f"cannot reach {self._broker} ({cause}). {advice}")

    def _on_disconnect(self, *_: Any) -> None:
        was_connected = self._is_connected
        self._set_connected(False)
        if was_connected:
            self._report(f"{self._broker} is lost. Readings are queued")
        else:
            self._report(f"{self._broker} hangs up. Check mqtt.tls, mqtt.port and whether it wants a certificate")

    def _on_publish(self, _client: Any, _data: Any, message_id: int, *_: Any) -> None:
        with self._changed:
            self._confirmed.append(message_id)
            self._changed.notify()

    def _report(self, problem: str) -> None:
        if not self._closing:
            self._away.start(f"{problem}; edgevs keeps trying")


def _tls_context(settings: config.Mqtt) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise EdgevsError(
            f"cannot use mqtt.ca_file {settings.ca_file}: {error.strerror}. Name a certificate in PEM form"
        ) from error
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")  # or OpenSSL would prompt
        except OSError as error:
            raise EdgevsError(
                f"cannot use mqtt.cert_file {settings.cert_file} with its key: {error.strerror}. "
                "Both must be in PEM form, and the key must have no passphrase"
            ) from error
    return context


def _read_credentials(path: Path) -> tuple[str, str]:
    """The user's name and the password. No error quotes the file, or is chained to one that does."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_CREDENTIALS_BYTES + 1)
        is_public = path.stat().st_mode & stat.S_IROTH
    except OSError as error:
        raise EdgevsError(f"cannot read mqtt.credentials: {error.strerror}. It must be the path of a file") from None
    text = raw.decode(wide_encoding(raw) or "utf-8-sig", "replace")
    lines = [line for line in re.split(r"[\r\n]", text) if line.strip()]
    if len(lines) != 2 or len(raw) > _MAX_CREDENTIALS_BYTES or "\ufffd" in text:
        raise EdgevsError(f"{path} is not two lines of UTF-8. Put the user's name on one, and the password on the next")
    if is_public:
        log.warning("every user of this computer can read %s. Run: chmod o-r %s", path, path)
    return lines[0].strip(), lines[1]
