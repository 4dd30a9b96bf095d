"""What a replay gives, and its readings as a file or a DataFrame."""

import csv
import io
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.atomic import new_file, spreadsheet_text
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.replay.comparison import Comparison, Confusion
from edgevs_runtime.replay.recorder import DriveReplay
from edgevs_runtime.replay.requirements import RequirementResult
from edgevs_runtime.replay.stress import FaultEffect
from edgevs_runtime.replay.traces import Score, Trace
from edgevs_runtime.replay.verdicts import Verdict
from edgevs_runtime.serving.readings import STATUSES, UNAVAILABLE

_PARTS = ("", ":low", ":high", ":status")
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Replay:
    drives: list[DriveReplay]
    scores: dict[str, Score]
    _bundle: Bundle
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    requirements: list[RequirementResult] = field(default_factory=list)
    broken: list[str] = field(default_factory=list)  # a line for each requirement or limit that fails the gate
    confusion: dict[str, Confusion] = field(default_factory=dict)  # of the sensors that are classes
    stress: list[FaultEffect] = field(default_factory=list)  # the worst unseen fault first
    corrected: dict[str, float | None] = field(default_factory=dict)  # the seconds between a sensor's corrections
    same_vehicle: bool = False
    cold: dict[str, Score] = field(default_factory=dict)  # without those two, where either was asked for
    comparison: dict[str, Comparison] = field(default_factory=dict)
    _against: str = field(default="", repr=False)  # the other bundle or engine
    _cold: list[DriveReplay] = field(default_factory=list, repr=False)
    _other: list[DriveReplay] = field(default_factory=list, repr=False)

    @property
    def _help_given(self) -> str:
        """What the figures had that a cold start lacks, as a sentence."""
        helps = ["states were carried from each drive to the next"] * self.same_vehicle
        for name, seconds in self.corrected.items():
            again = f" and every {seconds:g} s" if seconds else ""
            helps.append(f"{name} was told its physical value at each drive's start{again}")
        return f"For these figures, {', and '.join(helps)}. The cold error is that without." if helps else ""

    @property
    def _labels(self) -> dict[str, dict[float, str]]:
        """The name of each value of each class sensor."""
        classes = {name: self._bundle.manifest.sensors[name].classes for name in self.scores}
        return {name: {value: own.name_of(value) for value in own.values} for name, own in classes.items() if own}

    def as_dict(self) -> dict[str, object]:
        return {
            "sensors": {name: figures.as_dict() for name, figures in self.scores.items()},
            "drives": [drive.as_dict() for drive in self.drives],
            "events": [event.as_dict() | {"drive": drive.name} for drive in self.drives for event in drive.events],
            "verdicts": {name: asdict(verdict) for name, verdict in self.verdicts.items()},
            "requirements": [requirement.as_dict() for requirement in self.requirements],
            "broken_limits": self.broken,
            "comparison": {name: asdict(comparison) for name, comparison in self.comparison.items()},
            "confusion": {name: asdict(confusion) for name, confusion in self.confusion.items()},
            "stress": [effect.as_dict() for effect in self.stress],
            "corrected": self.corrected,
            "same_vehicle": self.same_vehicle,
            "cold": {name: figures.as_dict() for name, figures in self.cold.items()},
        }

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row per tick: the columns of `--out`, then `drive` and each `SENSOR:truth`."""
        import pandas as pd

        traces = {name: Trace.joined([drive.traces[name] for drive in self.drives]) for name in self.scores}
        columns: dict[str, Any] = {"time": np.concatenate([drive.times for drive in self.drives])}
        for name, trace in traces.items():
            parts = trace.value, trace.low, trace.high, np.array(STATUSES, object)[trace.status]
            columns |= {name + suffix: part for suffix, part in zip(_PARTS, parts, strict=True)}
        for name, labels in self._labels.items():
            columns[f"{name}:label"] = [labels.get(value) for value in traces[name].value.tolist()]
        names = np.array([drive.name for drive in self.drives], object)
        columns["drive"] = names.repeat([len(drive.times) for drive in self.drives])
        return pd.DataFrame(columns | {f"{name}:truth": trace.truth for name, trace in traces.items()})

    def write_csv(self, path: str | Path, *, with_truth: bool = False) -> None:
        header = ["time", *(name + suffix for name in self.scores for suffix in _PARTS)]
        header += [f"{name}:label" for name in self._labels]
        labels = {name: {v: _text_cells([text]) for v, text in own.items()} for name, own in self._labels.items()}
        if with_truth:
            header += ["drive", *(f"{name}:truth" for name in self.scores)]
        with new_file(Path(path)) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            file.write(_text_cells(header) + "\n")
            for drive in self.drives:
                for start in range(0, len(drive.times), _ROWS_AT_ONCE):
                    columns = _columns(drive, slice(start, start + _ROWS_AT_ONCE), labels, with_truth)
                    file.writelines(",".join(cells) + "\n" for cells in zip(*columns, strict=True))
                    for trace in drive.traces.values():
                        trace._page_out()


def _text_cells(texts: list[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(spreadsheet_text, texts))
    return line.getvalue().removesuffix("\r\n")


def _columns(drive: DriveReplay, rows: slice, labels: dict[str, dict[float, str]], with_truth: bool) -> list[list[str]]:
    times = list(map(repr, drive.times[rows].tolist()))
    columns = [times, *(_reading_cells(trace, rows) for trace in drive.traces.values())]
    for name, cells in labels.items():
        columns.append([cells.get(value, "") for value in drive.traces[name].value[rows].tolist()])
    if with_truth:
        columns.append([_text_cells([drive.name])] * len(times))
        for trace in drive.traces.values():
            columns.append([f"{truth:.12g}".replace("nan", "") for truth in trace.truth[rows].tolist()])
    return columns


def _reading_cells(trace: Trace, rows: slice) -> list[str]:
    columns = (part[rows].tolist() for part in (trace.value, trace.low, trace.high, trace.status))
    return [
        ",,,unavailable" if status == UNAVAILABLE else f"{value:.9g},{low:.9g},{high:.9g},{STATUSES[status]}"
        for value, low, high, status in zip(*columns, strict=True)
    ]
