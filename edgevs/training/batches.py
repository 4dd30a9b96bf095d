"""What each step trains on. A batch follows from the seed and the step alone, so every process draws the same."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from edgevs.model.base import Rows, SensorModel
from edgevs.model.scaled import Scaled
from edgevs.training import absences
from edgevs.training.supply import Supply

_PASSES_OVER_A_DRAW = 4  # when the data does not fit, before other examples are drawn
_FEWEST_STEPS_PER_DRAW = 200
_PERTURBED, _PERTURBATION = 0.25, 0.3  # the share of the blocks; in standard deviations
_TAUGHT_EVERY = 4  # chains. The truth teaches more than the teachers, who take as long as the step itself
_WAITING_COLD_SHARE = 0.5  # a sensor whose state waits for a correction mostly runs without
_TOLD_AGAIN = 0.25  # of the later links of a crop that is told


@dataclass(frozen=True)
class Mix:
    """What a stage's rows are like."""

    input_dropout: float = 0.0  # the chance for each minor input
    cold_share: float = 0.0  # of the rows of a sensor with a state, that are drawn singly and so have none
    told_share: float = 0.0  # of the crops, that start from the true value


@dataclass(frozen=True)
class Batch:
    """Passes with equally many sensors. A block is a crop of a run, or so many single rows."""

    at: Tensor  # (pass, block, step): examples
    carries: Tensor  # (pass, block, step)
    kept: Tensor  # (pass, block, step, input): 0 for padding and for inputs made to go missing
    is_degraded: Tensor  # (pass, block, step)
    counts: Tensor  # (pass, block, step): whether its truth may be learnt from
    is_settled: Tensor  # (pass, block, step): false while a state that was cut off from its past is still finding it
    is_told: Tensor  # (pass, block, step): whether the state is corrected there
    was_told: Tensor  # (pass, block, step): whether it is in a crop with corrections
    gains: Tensor  # (pass, block, input): how the inputs are perturbed, where a model learns from others
    offsets: Tensor
    columns: Tensor  # (pass, input)
    signals: Tensor  # (pass, input): their variates
    targets: Tensor  # (pass, sensor): columns
    sensors: Tensor  # (pass, sensor): their variates
    asks_teachers: bool = field(default=False, kw_only=True)

    def share(self, rank: int, size: int) -> "Batch":
        return self._cut(slice(rank, None, size), slice(None))

    def link(self, number: int, links: int) -> "Batch":
        steps = self.at.shape[2] // links
        return self._cut(slice(None), slice(number * steps, (number + 1) * steps))

    def _cut(self, blocks: slice, steps: slice) -> "Batch":
        names = "at", "carries", "kept", "is_degraded", "counts", "is_settled", "is_told", "was_told"
        parts = {name: getattr(self, name)[:, blocks, steps] for name in names}
        return replace(self, **parts, gains=self.gains[:, blocks], offsets=self.offsets[:, blocks])

    def rows(self, scaled: Scaled) -> Rows:
        return scaled.rows(self.at, self.carries, self.columns, self.kept, self.signals, self.sensors)


class _Inputs(NamedTuple):
    """Of one pass."""

    columns: np.ndarray
    variates: np.ndarray
    ranks: np.ndarray  # the best that each has with any of the pass's sensors
    messages: np.ndarray


def blocks_of(rows: int, horizon: int, has_state: bool) -> tuple[int, int]:
    """How many blocks a pass's rows make, and how many steps each has."""
    return (max(2, rows // horizon), horizon) if has_state else (max(1, rows), 1)


class Batches:
    """From all of the supply but the `held` groups."""

    def __init__(self, model: SensorModel, supply: Supply, held: Collection[int], mix: Mix, stage: int) -> None:
        self._model, self._supply, self._held, self._mix = model, supply, list(held), mix
        self._settings, self._seed = model.settings, (model.settings.seed, stage)
        self._passes = list({tuple(own): own for own in map(model.pass_of, model.wiring.sensors)}.values())
        self._inputs: dict[tuple[str, ...], _Inputs] = {}
        self._links: tuple[int, list[Batch]] = -1, []
        self._take(0)
        truths = sum(map(len, self._with_truth.values()))
        self._steps_per_draw = max(_FEWEST_STEPS_PER_DRAW, _PASSES_OVER_A_DRAW * truths // self._settings.batch)
        self._chain = model.regimen.chain if model.wiring.remembering else 1
        self._steps_per_draw -= self._steps_per_draw % self._chain

    def _take(self, draw: int) -> None:
        vars(self).pop("scaled", None)  # frees the last draw before the next is made
        self.scaled, self._draw = self._supply.draw(draw), draw
        self._is_usable = ~np.isin(self.scaled.examples.groups, self._held)
        has_truth = self.scaled.has_truth & self._is_usable[:, None]
        self._with_truth = {s: np.flatnonzero(has_truth[:, c]) for s, c in self.scaled.sensor_columns.items()}

    def at(self, step: int) -> list[Batch]:
        if not self.scaled.examples.is_complete and self._draw != step // self._steps_per_draw:
            self._take(step // self._steps_per_draw)
        chain, link = divmod(step, self._chain)
        if self._links[0] != chain:
            self._links = chain, self._draw_chain(chain)
        return [batch.link(link, self._chain) for batch in self._links[1]]

    def _draw_chain(self, chain: int) -> list[Batch]:
        settings, random = self._settings, np.random.default_rng([*self._seed, chain])
        passes = [own for own in self._passes if any(len(self._with_truth[name]) for name in own)]
        chosen = [passes[index] for index in random.permutation(len(passes))[: settings.sensors_per_step]]
        if settings.shared_pass:
            # Sensors that always shared a pass would learn one and the same relevance.
            chosen = [[name for own in chosen[: max(1, len(passes) - 1)] for name in own]]
        blocks, steps = blocks_of(settings.batch // len(chosen), settings.horizon, bool(self._model.wiring.remembering))
        shape = blocks, steps * self._chain
        sizes = sorted(set(map(len, chosen)))
        batches = [self._batch([own for own in chosen if len(own) == size], shape, random) for size in sizes]
        return [replace(batch, asks_teachers=chain % _TAUGHT_EVERY == 0) for batch in batches]

    def _batch(self, passes: list[list[str]], shape: tuple[int, int], random: np.random.Generator) -> Batch:
        inputs = [self._inputs_of(sensors) for sensors in passes]
        widest = max(len(own.columns) for own in inputs)
        columns, signals = np.zeros((2, len(passes), widest), np.int64)
        at = np.zeros((len(passes), *shape), np.int64)
        carries, is_degraded, is_told, was_told = np.zeros((4, *at.shape), bool)
        kept = np.zeros((*at.shape, widest), np.float32)
        for index, (sensors, own) in enumerate(zip(passes, inputs, strict=True)):
            crops = self._crops_among(shape[0], sensors[0], random)
            at[index], carries[index] = self._examples(sensors, shape, crops, random)
            is_told[index, :crops], was_told[index, :crops] = self._told(sensors[0], carries[index, :crops], random)
            lost = self._lost_inputs(own, shape, crops, random)
            count = len(own.columns)
            columns[index, :count], signals[index, :count] = own.columns, own.variates
            kept[index, ..., :count], is_degraded[index] = ~lost, lost.any(axis=-1)
        targets = np.array([[self.scaled.sensor_columns[name] for name in own] for own in passes])
        variates = np.array([[self._model.index["sensor", name] for name in own] for own in passes])
        is_settled = np.ones_like(carries)
        burn_in = round(self._model.regimen.burn_in * self._settings.horizon)
        is_settled[..., :burn_in] = ~np.logical_and.accumulate(self.scaled.examples.follows[at[..., :burn_in]], axis=2)
        is_perturbed = random.random((*at.shape[:2], 1)) < _PERTURBED
        gains, offsets = is_perturbed * random.normal(0, _PERTURBATION, (2, *at.shape[:2], widest)).astype(np.float32)
        by_row = at, carries, kept, is_degraded, self._is_usable[at], is_settled, is_told, was_told
        parts = *by_row, np.exp(gains / 2), offsets, columns, signals, targets, variates
        return Batch(*(torch.from_numpy(part).to(self._model.device) for part in parts))

    def _crops_among(self, blocks: int, sensor: str, random: np.random.Generator) -> int:
        """How many of the blocks are crops, rounded by chance."""
        if sensor not in self._model.wiring.remembering:
            return 0
        if not self._model.regimen.is_state_optional:
            return blocks
        cold_share = _WAITING_COLD_SHARE if sensor in self._model.wiring.waiting else self._mix.cold_share
        return int(blocks * (1 - cold_share) + random.random())

    def _told(self, sensor: str, carries: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(crop, step): where a crop is told the truth, and whether at all. That is at cold starts and some links."""
        share = 1.0 if sensor in self._model.wiring.waiting else self._mix.told_share
        was_told = random.random((len(carries), 1)) < share * self._model.is_correctable(sensor)
        is_link = np.arange(carries.shape[1]) % self._settings.horizon == 0
        is_told = was_told & (~carries | is_link & (random.random(carries.shape) < _TOLD_AGAIN))
        return is_told, was_told

    def _examples(
        self, sensors: list[str], shape: tuple[int, int], crops: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's example, and whether it carries a state. A crop starts anywhere, but holds at least one truth."""
        with_truth = (
            np.concatenate([self._with_truth[s] for s in sensors]) if sensors[1:] else self._with_truth[sensors[0]]
        )
        places, steps = with_truth[random.integers(len(with_truth), size=shape)], shape[1]
        starts = places[:crops, :1] - random.integers(steps, size=(crops, 1))
        # Crops that all begin with a step of the state are quicker to run side by side.
        examples = self.scaled.examples
        starts -= examples.phases[starts % len(examples)] < 1
        places[:crops] = (starts + np.arange(steps)) % len(examples)
        at, carries = places, np.zeros(shape, bool)
        carries[:crops, 1:] = examples.follows[at[:crops, 1:]]
        return at, carries

    def _lost_inputs(self, own: _Inputs, shape: tuple[int, int], crops: int, random: np.random.Generator) -> np.ndarray:
        """(block, step, input). A crop lacks the same inputs throughout, or from some step on."""
        rows, steps = shape[0] * shape[1], shape[1]
        lost = absences.silenced(own.ranks, own.messages, rows, self._settings.missing_inputs, random)
        lost |= absences.dropped_out(own.ranks, rows, self._mix.input_dropout, random)
        lost = lost.reshape(*shape, -1)
        since = random.integers(-steps, steps, size=(crops, 1, 1))
        lost[:crops] = lost[:crops, :1] & (np.arange(steps)[:, None] >= since)
        return lost

    def _inputs_of(self, sensors: list[str]) -> _Inputs:
        if (known := self._inputs.get(tuple(sensors))) is not None:
            return known
        ranks: dict[str, int] = {}
        for sensor in sensors:
            for rank, name in enumerate(self._model.wiring.inputs[sensor]):
                ranks[name] = min(rank, ranks.get(name, rank))
        signals = self.scaled.source.corpus.signals
        inputs = _Inputs(
            columns=np.array([self.scaled.columns[name] for name in ranks]),
            variates=np.array([self._model.index["signal", name] for name in ranks]),
            ranks=np.array(list(ranks.values())),
            messages=np.unique([signals[name].message or name for name in ranks], return_inverse=True)[1],
        )
        if not self._settings.shared_pass:  # those have too many sets of sensors to remember
            self._inputs[tuple(sensors)] = inputs
        return inputs
