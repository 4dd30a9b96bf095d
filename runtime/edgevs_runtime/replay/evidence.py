"""What some drives prove. Errors come in runs, so the ticks of one drive are one witness and not thousands."""

import math
from dataclasses import dataclass

from edgevs_runtime.base.errors import counted

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Evidence:
    drives: int  # that test the requirement; a copy of another, or one of the training set, does not count
    drives_met: int  # that each meet it by themselves
    least_share: float  # of all such drives that meet it, with 95% confidence
    drives_needed: int | None  # all met, for `least_share` to reach the required share; None if that is 100%

    @property
    def shown_for(self) -> str:
        return f"{math.floor(100 * self.least_share)}%"

    @property
    def text(self) -> str:
        if not self.drives:
            return "No drive that the model has not seen tests it, so nothing is proven"
        found = f"Met in {self.drives_met} of {counted(self.drives, 'unseen drive')}"
        if not self.drives_met:
            return found
        return f"{found}, which shows it for {self.shown_for} of such drives or more"


def evidence_of(drives: int, drives_met: int, share: float) -> Evidence:
    needed = math.ceil(math.log(1 - CONFIDENCE) / math.log(share)) if share < 1 else None
    return Evidence(drives, drives_met, _least_share(drives, drives_met), needed)


def _least_share(trials: int, successes: int) -> float:
    """Clopper and Pearson's lower bound, found by bisection."""
    low, high = 0.0, float(successes > 0)
    while high - low > 1e-7:
        middle = (low + high) / 2
        chance = sum(_binomial(trials, count, middle) for count in range(successes, trials + 1))
        low, high = (middle, high) if chance < 1 - CONFIDENCE else (low, middle)
    return low


def _binomial(trials: int, successes: int, share: float) -> float:
    failures = trials - successes
    ways = math.lgamma(trials + 1) - math.lgamma(successes + 1) - math.lgamma(failures + 1)
    return math.exp(ways + successes * math.log(share) + failures * math.log1p(-share))
