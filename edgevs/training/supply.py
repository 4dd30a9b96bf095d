"""The examples that a stage trains on. Where they do not all fit in memory, others are drawn as it goes."""

from collections.abc import Sequence

from edgevs.data.examples import ExampleSource
from edgevs.data.runs import draw_runs
from edgevs.data.splitting import Stretch
from edgevs.model.base import SensorModel
from edgevs.model.scaled import Scaled


class Supply:
    """It draws only when asked, and keeps the last draw."""

    def __init__(self, model: SensorModel, source: ExampleSource, stretches: Sequence[Stretch], stage: int) -> None:
        self._model, self._stretches = model, stretches
        self._source = source.with_signals(model.wiring.signals)
        self._seed = (model.settings.seed, stage)
        self._drawn: dict[int, Scaled] = {}

    def draw(self, number: int) -> Scaled:
        if number not in self._drawn:
            self._drawn.clear()
            settings, source, seed = self._model.settings, self._source, (*self._seed, number)
            if self._model.wiring.remembering:
                examples = draw_runs(
                    source,
                    self._stretches,
                    settings.stride,
                    settings.horizon,
                    seed,
                    with_cold_starts=not self._model.regimen.rings,  # ringing in would drown all other errors
                    ticks_between="one" if self._model.regimen.learns_between_steps else "none",
                    context=settings.stride * settings.horizon,
                )
            else:
                examples = source.draw(self._stretches, seed)
            self._drawn[number] = Scaled(self._model, source, examples)
        return self._drawn[number]
