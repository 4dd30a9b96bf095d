"""What the user said about the files of a training. Models and bundles keep it, so that such files replay alike."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.names import as_names
from edgevs_runtime.bus.signals import Signal


@dataclass(frozen=True)
class Hints:
    """Each is as it was typed. What is empty is guessed from the file."""

    time: tuple[str, ...] = ()  # COLUMN, COLUMN=UNIT or none; a table takes the first that it has
    shape: str = ""  # wide, paired, long or long=NAME,VALUE
    sheet: str = ""  # of a workbook
    sync: dict[str, Signal] = field(default_factory=dict)  # a reference's column, and what shows the same in the drive

    def over(self, earlier: "Hints | None") -> "Hints":
        """These, and for the rest what a model or a bundle remembers."""
        if earlier is None:
            return self
        time = tuple(dict.fromkeys(self.time + earlier.time))
        return Hints(time, self.shape or earlier.shape, self.sheet or earlier.sheet, earlier.sync | self.sync)


def as_hints(time: Iterable[str], shape: str | None, sheet: str | None) -> Hints:
    """From the arguments of a public function."""
    if not re.fullmatch(r"|wide|paired|long(?:=.+,.+)?", shape or ""):
        raise EdgevsError(
            f"--shape {shape}: write wide, paired, long, or long=NAME,VALUE with the names of two columns"
        )
    return Hints(tuple(as_names(time)), shape or "", sheet or "")
