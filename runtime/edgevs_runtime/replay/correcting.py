"""`--correct`: when a replay tells a sensor the value of the physical one."""

import logging
import math
from collections.abc import Iterable, Mapping

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, counted
from edgevs_runtime.base.names import as_names
from edgevs_runtime.replay.reading import ReadDrive
from edgevs_runtime.serving.pipeline import Pipeline

log = logging.getLogger("edgevs")
Corrections = Iterable[str] | Mapping[str, float | None]


def correction_times(pipeline: Pipeline, asked: Corrections) -> dict[str, float | None]:
    """Each sensor's full name, and the seconds between its corrections; None for one at each drive's start."""
    pairs = asked.items() if isinstance(asked, Mapping) else (_split(pipeline, text) for text in as_names(asked))
    times = {}
    for typed, seconds in pairs:
        name = pipeline.check_correctable(typed)
        if seconds is not None and not 0 < seconds < math.inf:
            raise EdgevsError(f"--correct {typed}@{seconds:g}: give the seconds between two corrections, as @600")
        if name not in pipeline.rates:
            raise EdgevsError(f"--correct {typed}: it is not among --sensors. Add it there")
        if name in pipeline.watched:
            raise EdgevsError(f"{name} cannot be both watched and corrected by the same physical sensor. Choose one")
        times[name] = seconds
    return times


def _split(pipeline: Pipeline, text: str) -> tuple[str, float | None]:
    if "@" not in text or text in pipeline.bundle.manifest.sensors:
        return text, None
    name, _, seconds = text.rpartition("@")
    try:
        return name, float(seconds)
    except ValueError:
        raise EdgevsError(f"--correct {text}: write SENSOR, or SENSOR@SECONDS as {name}@600") from None


class Corrector:
    """Of one sensor in one drive. After a refusal, the next measurement is tried."""

    def __init__(self, drive: ReadDrive, sensor: str, seconds: float | None) -> None:
        self._drive, self._sensor, self._seconds = drive, sensor, seconds
        self._values = drive.measurements[sensor]
        self._ages = drive.recorded.ages[:, drive.recorded.names.index(sensor)]
        self._arrivals = np.append(np.flatnonzero(~np.isnan(self._values) & (self._ages == 0)), len(self._values))
        self.next_row = int(self._arrivals[0])  # the drive's length, once there is none
        self.told = np.zeros(len(self._values), bool)  # the rows whose truth is a measurement that was taken
        self.taken: dict[int, float] = {}  # by row
        self.refused = 0
        self._refusal = ""

    def correct(self, pipeline: Pipeline) -> None:
        """At `next_row`, before its tick is run."""
        row, seconds = self.next_row, self._drive.seconds
        following = self._first_arrival(row + 1)
        try:
            pipeline.correct(self._sensor, float(self._values[row]))
        except EdgevsError as error:
            self.refused, self._refusal, self.next_row = self.refused + 1, str(error), following
            return
        self.taken[row] = float(self._values[row])
        self.told[row:following] = True
        due = (math.floor(seconds[row] / self._seconds + 1e-9) + 1) * self._seconds if self._seconds else math.inf
        self.next_row = max(self._first_arrival(int(seconds.searchsorted(due - 1e-6))), following)

    def _first_arrival(self, row: int) -> int:
        return int(self._arrivals[self._arrivals.searchsorted(row)])

    def warn(self) -> None:
        if self.refused:
            log.warning("%s: %s not taken; %s", self._drive.name, counted(self.refused, "measurement"), self._refusal)
        if not self.taken:
            log.warning("%s has no measurement to correct %s with", self._drive.name, self._sensor)
