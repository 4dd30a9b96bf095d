"""The settings that follow from the amount of data, unless the user gave them."""

from collections.abc import Collection

import numpy as np

from edgevs.data.splitting import joined
from edgevs.model.architectures import architecture_of
from edgevs.model.base import Amount
from edgevs.model.settings import Settings
from edgevs.training.problem import Problem

SIZE = ("width", "hidden", "layers", "batch")


def amount_of(problem: Problem) -> Amount:
    source, stretches = problem.source, problem.split.everything
    lengths = np.sort([len(stretch) for stretch in joined(stretches)])
    typical_drive = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
    held_ticks = 5  # for which a value counts
    ticks = np.median([min(lengths.sum(), held_ticks * source.corpus.profile(n).samples) for n in source.sensors])
    return Amount(int(ticks), len(source.sensors), int(typical_drive), source.corpus.period)


def sized(settings: Settings, problem: Problem, given: Collection[str], processes: int = 1) -> Settings:
    return architecture_of(settings).sized(settings, amount_of(problem), given, processes)


def usual_steps(problem: Problem, settings: Settings) -> int:
    return settings.steps or architecture_of(settings).usual_steps(settings, amount_of(problem))
