"""What each study compares."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from edgevs.data.limits import measure_limits
from edgevs.data.splitting import Stretch, joined
from edgevs.model.settings import PRESETS
from edgevs.studies.lab import Lab, Outcome, combined
from edgevs.studies.lstm import LstmPeer
from edgevs.studies.trees import TreesPeer
from edgevs.training.problem import FEWEST_TRUTHS
from edgevs_runtime.base.errors import EdgevsError

Variants = Iterator[tuple[str, Outcome]]
_WITHOUT_ADDITIONS: list[tuple[str, Any, str]] = [  # a setting, the paper's value, and what that means
    ("compact", False, "the full transformer, which has no state either"),
    ("state", 0, "no state"),
    ("spans", (), "no long means in a window"),
    ("changes", False, "no changes or ages as features"),
    ("gated", False, "ReLU in place of gates"),
    ("muon", False, "AdamW in place of SOAP"),
    ("loss", "mse", "the plain squared error"),
    ("input_dropout", 0.0, "minor inputs are never dropped"),
    ("missing_inputs", 0.0, "no message is ever silenced"),
    ("averaging", False, "the last weights in place of their average"),
    ("relevance_boost", 1.0, "relevance learns at the common rate"),
]
_NO_CHANGE = "the same as the default here"
_FROM_THE_LAB = ("steps", "seed", "search", "max_inputs", "rates")


def inputs(lab: Lab) -> Variants:
    searches = ("relevance", "mixed", "correlation", "random")
    for search, title in zip(searches, ("learned relevance", "trees and ridge", "correlation", "random"), strict=True):
        yield title, lab.judge(lab.usual if search == lab.settings.search else lab.train(search=search))


def embeddings(lab: Lab) -> Variants:
    yield "variate embeddings and input gains (default)", lab.judge(lab.usual)
    yield "variate embeddings", lab.judge(lab.train(input_gains=False))
    yield "neither", lab.judge(lab.train(input_gains=False, variate_embeddings=False))


def separate(lab: Lab) -> Variants:
    """A separate transformer takes as many steps as its sensor has a part in, each with that sensor's share of rows."""
    settings, steps = lab.settings, lab.usual.steps
    at_once = min(len(lab.sensors), settings.sensors_per_step)
    own_steps, own_rows = math.ceil(steps * at_once / len(lab.sensors)), max(1, settings.batch // at_once)
    note = f"{own_steps * own_rows:,} examples a sensor in the main stage"
    yield "one model", lab.judge(lab.usual, note)
    trainers = (lab.train(lab.only([sensor]), steps=own_steps, batch=own_rows) for sensor in lab.sensors)
    yield "a transformer per sensor", combined([lab.judge(trainer) for trainer in trainers], note)

    wiring, split = lab.usual.model.wiring, lab.problem.split
    sources = [lab.only([sensor]).source.with_signals(wiring.inputs[sensor]) for sensor in lab.sensors]
    ticks = own_steps * own_rows * settings.stride  # an example brings a stride's ticks
    lstms = [lab.judge_peer(LstmPeer(source, split, ticks, settings.seed), source) for source in sources]
    yield "an LSTM per sensor", combined(lstms, f"the one model's inputs; {ticks:,} ticks a sensor")
    trees = [lab.judge_peer(TreesPeer(source, split, settings.seed), source) for source in sources]
    yield "LightGBM per sensor", combined(trees, "the one model's inputs and windows")


def per_step(lab: Lab) -> Variants:
    """As in the paper: a step's sensors share a pass, and each finds its inputs by relevance, in a common pool."""
    pool = list(dict.fromkeys(name for own in lab.ranking.values() for name in list(own)[:4]))
    problem = replace(lab.problem, source=lab.problem.source.with_signals(pool))
    by_chance = min(1.0, lab.settings.max_inputs / len(pool))
    for count in sorted({min(n, len(lab.sensors) - 1) for n in (1, 2, 4, 8)}):
        trainer = lab.train(problem, search="none", shared_pass=True, sensors_per_step=count, batch=64)
        sets = [set(own) for own in trainer.model.wiring.inputs.values()]
        shared = np.mean([len(a & b) / len(a) for a, b in combinations(sets, 2)])
        note = f"the full transformer; sensors share {shared:.0%} of their inputs, and would {by_chance:.0%} by chance"
        yield f"{count} a step", lab.judge(trainer, note)


def feedback(lab: Lab) -> Variants:
    """The paper's plain method, each time with the default's inputs and equally many steps in all."""
    plain = {name: value for name, value in vars(PRESETS["plain"]).items() if name not in _FROM_THE_LAB}
    ways: dict[str, dict[str, Any]] = {
        "plain, without feedback": {"feedback": False},
        "teacher forcing": {"finetune": 0.0},
        "then fine-tuned through time": {"steps": math.ceil(lab.usual.steps / 2), "finetune": 1.0},
    }
    yield "no feedback (default)", lab.judge(lab.usual)
    chosen = lab.usual.model.wiring.inputs  # so no steps go into a search, whose length would differ
    for title, changes in ways.items():
        yield title, lab.judge(lab.train(inputs=chosen, **plain | changes), "the preset plain")


def additions(lab: Lab) -> Variants:
    """Our departures from the paper's model and its training, each undone alone."""
    usual, source = lab.judge(lab.usual), lab.problem.source
    yield "all (default)", usual
    for name, value, meaning in _WITHOUT_ADDITIONS:
        if getattr(lab.settings, name) == value:
            yield f"{name}={value}", usual._replace(note=_NO_CHANGE)
        else:
            yield f"{name}={value}", lab.judge(lab.train(**{name: value}), meaning)
    if not any(limits.as_rate for limits in source.signals.values()):
        yield "rates=False", usual._replace(note=_NO_CHANGE)
        return
    levels = measure_limits(source.corpus, lab.problem.split.training, list(source.signals), as_rates=False)
    problem = replace(lab.problem, source=replace(source, signals=levels))
    yield "rates=False", lab.judge(lab.train(problem, search=lab.settings.search), "totals are read as they are")


def transfer(lab: Lab) -> Variants:
    """The last third of the sensors is added to a model of the others. With little data, the inputs are chosen anew."""
    count = math.ceil(len(lab.sensors) / 3)
    whole, tenth = lab.only(lab.sensors[-count:]), _tenth_of(lab.problem.split.training, lab.settings.seed)
    little = replace(whole, split=replace(whole.split, training=tenth))
    if scarce := little.source.sensors_with_fewer_truths(tenth, FEWEST_TRUTHS):
        raise EdgevsError(f"a tenth of the data holds too few values of {scarce[0]}. Name other sensors last")
    base, search = lab.train(lab.only(lab.sensors[:-count])).model, lab.settings.search
    yield "from scratch, all data", lab.judge(lab.train(whole), ", ".join(lab.sensors[-count:]))
    yield "from scratch, 10% of the data", lab.judge(lab.train(little, search=search))
    for title, way in (("transfer, 10% of the data", "frozen"), ("tuned transfer, 10% of the data", "tuned")):
        yield title, lab.judge(lab.train(little, base, search=search, transfer=way), f"transfer={way}")


def _tenth_of(stretches: list[Stretch], seed: int) -> list[Stretch]:
    """One unbroken tenth of each drive, placed by the seed."""
    random, tenths = np.random.default_rng(seed), []
    for stretch in joined(stretches):
        length = math.ceil(len(stretch) / 10)
        start = stretch.start + int(random.integers(len(stretch) - length + 1))
        tenths.append(replace(stretch, start=start, stop=start + length))
    return tenths


STUDIES: dict[str, Callable[[Lab], Variants]] = {
    "inputs": inputs,
    "embeddings": embeddings,
    "separate": separate,
    "per-step": per_step,
    "feedback": feedback,
    "transfer": transfer,
    "additions": additions,
}
