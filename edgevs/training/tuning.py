"""A search over the optimiser's settings with Optuna, within a time budget."""

import logging
import time
from dataclasses import replace
from typing import Any

from edgevs.model.base import SensorModel
from edgevs.model.settings import Settings
from edgevs.selection.relevance import Ranking
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import Cluster
from edgevs.training.problem import Problem
from edgevs.training.sizing import usual_steps
from edgevs.training.trainer import Trainer
from edgevs_runtime.base.errors import EdgevsError, counted, require

log = logging.getLogger("edgevs")


def tune(
    problem: Problem, ranking: Ranking, settings: Settings, seconds: float, cluster: Cluster, base: SensorModel | None
) -> dict[str, float]:
    """The best settings of short trainings. The present ones go first; no trial starts that would overrun."""
    optuna = require("optuna", "tune", "--tune")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    steps = max(10, usual_steps(problem, settings) // 3)
    short = replace(settings, steps=steps, folds=1, drop_harmful=False)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=settings.seed, n_startup_trials=5))
    rate = settings.learning_rate
    study.enqueue_trial({"learning_rate": rate, "weight_decay": settings.weight_decay, "dropout": settings.dropout})

    def trial_error(trial: Any) -> float:
        changes = {
            "learning_rate": trial.suggest_float("learning_rate", rate / 10, min(1.0, rate * 4), log=True),
            "weight_decay": trial.suggest_float("weight_decay", 0.0, max(0.5, settings.weight_decay)),
            "dropout": trial.suggest_float("dropout", 0.0, max(0.2, settings.dropout)),
        }
        trainer = Trainer(problem, replace(short, **changes), cluster.alone(), Checkpoints(), base)
        try:
            trainer.learn(ranking)
        except EdgevsError:  # it diverged
            return float("inf")
        error = trainer.validation.score(trainer.model)
        log.info(
            "trial %d: error %.4g with %s",
            trial.number + 1,
            error,
            ", ".join(f"{k}={v:.3g}" for k, v in changes.items()),
        )
        return error

    started = time.monotonic()
    while not study.trials or (time.monotonic() - started) * (1 + 1 / len(study.trials)) < seconds:
        study.optimize(trial_error, n_trials=1)
    log.info("best of %s: trial %d", counted(len(study.trials), "trial"), study.best_trial.number + 1)
    return dict(study.best_params)
