"""What each step trains on. A batch follows from the seed and the step alone, so every process draws the same."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Stretch
from edgevs.model.scaled import Scaled
from edgevs.model.transformer import Transformer

_MAJOR_INPUTS, _ROWS_WITH_DROPOUT = 3, 0.6
_LITTLE_DATA = 6000  # ticks with a truth
_PASSES_OVER_A_DRAW = 3  # when the data does not fit, before other examples are drawn


@dataclass(frozen=True)
class Batch:
    """Rows whose passes have equally many sensors."""

    rows: Tensor  # (row,)
    columns: Tensor  # (row, input)
    kept: Tensor  # (row, input): 0 for padding and for inputs made to go missing
    sensors: Tensor  # (row, sensor)
    is_degraded: Tensor  # (row,)

    def share(self, rank: int, size: int) -> "Batch":
        return self if size == 1 else Batch(*(part[rank::size] for part in vars(self).values()))


class Batches:
    def __init__(
        self,
        model: Transformer,
        source: ExampleSource,
        stretches: Sequence[Stretch],
        stage: int,
        most: int | None = None,
    ) -> None:
        self._model, self._source, self._stretches, self._most = model, source, stretches, most
        self._settings, self._seed = model.settings, (model.settings.seed, stage)
        self._draw(0)
        self._steps_per_draw = max(
            200, _PASSES_OVER_A_DRAW * sum(map(len, self._rows.values())) // self._settings.batch
        )
        wiring, messages = model.wiring, dict[str, int]()
        self._passes = wiring.passes
        signals = source.corpus.signals
        self._messages = np.array([messages.setdefault(signals[n].message or n, len(messages)) for n in source.signals])
        self._inputs: dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = {}

    def _draw(self, number: int) -> None:
        self.scaled: Scaled = None  # type: ignore[assignment]  # frees the last draw before the next is made
        examples = self._source.draw(self._stretches, (*self._seed, number), self._most)
        self.scaled, self._drawn = Scaled(self._model, self._source, examples), number
        self._rows = {name: examples.rows_of(column) for name, column in self.scaled.sensor_columns.items()}

    def at(self, step: int) -> list[Batch]:
        if not (self.scaled.examples.is_complete or self._most) and self._drawn != step // self._steps_per_draw:
            self._draw(step // self._steps_per_draw)
        settings, random = self._settings, np.random.default_rng([*self._seed, step])
        passes = [own for own in self._passes if any(len(self._rows[name]) for name in own)]
        chosen = [passes[index] for index in random.permutation(len(passes))[: settings.sensors_per_step]]
        if settings.shared_pass:
            # Sensors that always shared a pass would learn one and the same relevance.
            chosen = [[name for own in chosen[: max(1, len(passes) - 1)] for name in own]]
        count = max(1, settings.batch // len(chosen))
        return [
            self._batch([own for own in chosen if len(own) == size], count, random)
            for size in sorted(set(map(len, chosen)))
        ]

    def _inputs_of(self, sensors: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """A pass's columns, and the best rank that each has with any of its sensors."""
        if (known := self._inputs.get(tuple(sensors))) is None:
            ranks: dict[int, int] = {}
            for sensor in sensors:
                for rank, column in enumerate(map(self.scaled.columns.__getitem__, self._model.wiring.inputs[sensor])):
                    ranks[column] = min(rank, ranks.get(column, rank))
            known = np.array(list(ranks)), np.array(list(ranks.values()))
            if not self._settings.shared_pass:
                self._inputs[tuple(sensors)] = known
        return known

    def _batch(self, passes: list[list[str]], count: int, random: np.random.Generator) -> Batch:
        inputs = [self._inputs_of(sensors) for sensors in passes]
        columns, ranks = np.full((2, len(passes), max(len(own) for own, _ in inputs)), -1)
        rows = []
        for index, (sensors, (own, own_ranks)) in enumerate(zip(passes, inputs, strict=True)):
            columns[index, : len(own)], ranks[index, : len(own)] = own, own_ranks
            pool = (
                np.concatenate([self._rows[name] for name in sensors]) if len(sensors) > 1 else self._rows[sensors[0]]
            )
            rows.append(pool[random.integers(len(pool), size=count)])
        targets = np.array([[self.scaled.sensor_columns[name] for name in own] for own in passes])
        columns, ranks, targets = (np.repeat(part, count, axis=0) for part in (columns, ranks, targets))
        lost = self._losses(columns, ranks, random)
        rates = np.repeat([self._dropout_of(own[0]) for own in passes], count)[:, None]
        chances = rates * (random.random(rates.shape) < _ROWS_WITH_DROPOUT)
        lost |= (ranks >= _MAJOR_INPUTS) & (random.random(ranks.shape) < chances)
        parts = (
            np.concatenate(rows),
            np.maximum(columns, 0),
            ((columns >= 0) & ~lost).astype(np.float32),
            targets,
            lost.any(axis=1),
        )
        return Batch(*(torch.from_numpy(part).to(self._model.pair.device) for part in parts))

    def _dropout_of(self, sensor: str) -> float:
        """In little data a model finds chance patterns among the minor inputs. With more, dropping them only blurs."""
        is_little = self.scaled.examples.is_complete
        return self._settings.input_dropout * is_little * min(1.0, _LITTLE_DATA / max(len(self._rows[sensor]), 1)) ** 3

    def _losses(self, columns: np.ndarray, ranks: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Some rows lose a message or two, as when an ECU goes silent; others their tail, as at a cheaper level."""
        rows, counts = np.arange(len(columns)), (columns >= 0).sum(axis=1)
        kind, first, second, cut = random.random((4, len(columns)))
        messages = self._messages[columns]
        # The leading inputs are the ones whose loss takes most learning.
        silent = [messages == messages[rows, (draw**2 * counts).astype(int)][:, None] for draw in (first, second)]
        kind = kind[:, None] / max(self._settings.missing_inputs, 1e-12)
        tail = ranks >= 1 + (cut**1.5 * ranks.max(axis=1)).astype(int)[:, None]
        return np.where(kind < 0.6, silent[0] | (silent[1] & (kind < 0.25)), tail & (kind < 1)) & (columns >= 0)
