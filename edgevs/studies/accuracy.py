"""The paper's studies of accuracy, at a size for two cores, on any data."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from statistics import geometric_mean
from typing import Any

import numpy as np

from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.model.settings import PRESETS, changed
from edgevs.studies.lab import Lab
from edgevs.studies.variants import STUDIES
from edgevs.training.cluster import joined_cluster
from edgevs.training.problem import pose
from edgevs.training.request import Names, resolve
from edgevs.training.resources import tuned_process
from edgevs.training.sizing import sized
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.names import as_names
from edgevs_runtime.recordings.paths import Paths

log = logging.getLogger("edgevs")
_SMALL = replace(PRESETS["default"], folds=1, steps=600, max_inputs=8, drop_harmful=False, final_fit=False)
_MOST_SEEDS = 100


@dataclass(frozen=True)
class StudyResult:
    study: str
    variant: str
    error: float  # the geometric mean over sensors and seeds of validation MSE over training variance
    parameters: int
    seconds: float  # for one seed
    note: str = ""
    errors: list[float] = field(default_factory=list)  # of each seed
    spread: float | None = None  # the standard deviation of their logarithms, so 0.1 is about 10%; None for one seed


def study(
    files: Paths,
    dbc: Paths = (),
    *,
    sensors: Iterable[str],
    studies: Iterable[str] = ("all",),
    exclude: Iterable[str] = (),
    period: float | None = None,
    settings: Mapping[str, Any] | None = None,
    seeds: int = 3,
) -> list[StudyResult]:
    """Train small models in each variant of each study, with so many seeds, and give their validation errors."""
    asked = as_names(studies)
    names = list(STUDIES) if asked == ["all"] else asked
    if unknown := [name for name in names if name not in STUDIES]:
        raise EdgevsError(f"there is no study '{unknown[0]}'. Choose all, or among {', '.join(STUDIES)}")
    if not 1 <= seeds <= _MOST_SEEDS:
        raise EdgevsError(f"--seeds {seeds}: give the number of seeds, from 1 to {_MOST_SEEDS}")
    small = changed(_SMALL, dict(settings or {}))
    corpus = open_corpus(files, dbc, period, [], skip_unreadable=False)
    request = resolve(corpus, Names(as_names(sensors), as_names(exclude)), small)
    if len(request.sensors) < 2:
        raise EdgevsError("the studies are about one model for several sensors. Name at least two")
    store_corpus(corpus)
    with joined_cluster() as cluster, tuned_process(small, small.max_inputs):
        problem = pose(corpus, request, small, None)
        small = sized(small, problem, ["folds", *(settings or {})])
        labs = (Lab(problem.under(small), replace(small, seed=small.seed + n), cluster.alone()) for n in range(seeds))
        by_seed = [list(_results_in(lab, names)) for lab in labs]
    return [_over_seeds(results) for results in zip(*by_seed, strict=True)]


def _results_in(lab: Lab, studies: list[str]) -> Iterator[StudyResult]:
    started = time.monotonic()
    for name in studies:
        for variant, outcome in STUDIES[name](lab):
            error = geometric_mean(max(error, 1e-12) for error in outcome.errors.values())
            log.info("%s, %s, seed %d: %.4g", name, variant, lab.settings.seed, error)
            yield StudyResult(name, variant, error, outcome.parameters, time.monotonic() - started, outcome.note)
            started = time.monotonic()


def _over_seeds(results: tuple[StudyResult, ...]) -> StudyResult:
    """The parameters and the note are the first seed's."""
    errors = [result.error for result in results]
    spread = float(np.log(errors).std(ddof=1)) if len(errors) > 1 else None
    seconds = float(np.mean([result.seconds for result in results]))
    return replace(results[0], error=geometric_mean(errors), seconds=seconds, errors=errors, spread=spread)
