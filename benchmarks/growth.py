"""The processor time and peak memory of jobs at two sizes, and how they grow from one to the other."""

import os
from pathlib import Path
from typing import NamedTuple

from peers import in_own_process

import edgevs

TIME_ALLOWANCE, MOST_MEMORY = 1.2, 1.5  # times the growth of the size; times the smaller peak


class Cost(NamedTuple):
    size: int
    seconds: float
    megabytes: float


class Growth:
    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._costs: dict[str, list[Cost]] = {}

    def measure(self, job: str, size: int, code: str) -> None:
        """`code` finds edgevs imported, and prints what it has done."""
        edgevs.cache(clear=True)
        start = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import edgevs"
        before = _seconds_of_children()
        done, megabytes = in_own_process(start + code)
        cost = Cost(size, _seconds_of_children() - before, megabytes)
        self._costs.setdefault(job, []).append(cost)
        print(f"{job}, {size} {self._unit}: {cost.seconds:.1f} s, {megabytes:.0f} MB; {done}", flush=True)

    def print_ratios(self) -> None:
        """Of each job's last two sizes."""
        for job, (*_, small, large) in self._costs.items():
            size, time, memory = (after / before for before, after in zip(small, large, strict=True))
            print(
                f"{job} at {size:.1f} times the {self._unit}: "
                f"{_against(time, TIME_ALLOWANCE * size)} the time, {_against(memory, MOST_MEMORY)} the memory"
            )


def _seconds_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _against(ratio: float, most: float) -> str:
    return f"{ratio:.2f} times ({'at most' if ratio <= most else 'MISSED:'} {most:.1f})"
