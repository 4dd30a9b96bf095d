"""What the user said about the files of a training. Models and bundles keep it, so that such files replay alike."""

from dataclasses import dataclass, field

from edgevs_runtime.bus.signals import Signal


@dataclass(frozen=True)
class Hints:
    """Each is as it was typed. What is empty is guessed from the file."""

    time: tuple[str, ...] = ()  # COLUMN, COLUMN=UNIT or none; a table takes the first that it has
    shape: str = ""  # wide, paired, long or long=NAME,VALUE
    sheet: str = ""  # of a workbook
    sync: dict[str, Signal] = field(default_factory=dict)  # a reference's column, and what shows the same in the drive
