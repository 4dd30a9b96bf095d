"""Logs a fault once when it starts and once when it is over, however often it shows in between."""

import logging
import time

log = logging.getLogger("edgevs")
QUIET_SECONDS = 60


class Fault:
    def __init__(self) -> None:
        self.active = False
        self._last_seen = -float("inf")

    def start(self, message: str) -> None:
        if not self.active:
            self.active = True
            log.warning("%s", message)

    def end(self, message: str) -> None:
        if self.active:
            self.active = False
            log.info("%s", message)

    def happen(self, message: str) -> None:
        """For a fault with no end to see: it is logged again only after a quiet minute."""
        before, self._last_seen = self._last_seen, time.monotonic()
        if self._last_seen - before > QUIET_SECONDS:
            log.warning("%s", message)
