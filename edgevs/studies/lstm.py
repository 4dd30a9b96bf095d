"""The usual virtual sensor of the literature, as a baseline: one LSTM for one sensor."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from edgevs.data.examples import Examples
from edgevs.model.settings import Settings
from edgevs.training.problem import Problem
from edgevs_runtime.ticks.history import AGE, PRESENT, Window

_TICKS, _ROWS = 16, 8000


class Lstm(nn.Module):
    def __init__(self, inputs: int, width: int, layers: int = 1) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(inputs, width, layers, batch_first=True), nn.Linear(width, 1)

    def forward(self, series: Tensor) -> Tensor:
        """(batch, tick, input) -> (batch, 1)."""
        return self.head(self.lstm(series)[0][:, -1])


def train_lstm(problem: Problem, sensor: str, inputs: list[str], settings: Settings, steps: int) -> tuple[float, int]:
    """Its best validation error over the training variance, and its number of parameters."""
    source = replace(
        problem.source.with_signals(inputs), window=Window(_TICKS), sensors={sensor: problem.source.sensors[sensor]}
    )
    training, validation = (
        source.draw(part, most=_ROWS) for part in (problem.split.training, problem.split.validation)
    )
    newest = np.ma.masked_array(training.windows[..., _TICKS - 1], training.windows[..., PRESENT] == 0)
    center, scale = newest.mean(axis=0).filled(0)[:, None], newest.std(axis=0).filled(1)[:, None] + 1e-9
    truth = training.truths[:, 0, -1]

    def tensors(examples: Examples) -> tuple[Tensor, Tensor]:
        series = np.clip((examples.windows[..., :AGE] - center) / scale, -12, 12) * examples.windows[..., PRESENT:]
        return torch.tensor(series).float().transpose(1, 2), torch.tensor(
            (examples.truths[:, :, -1] - truth.mean()) / truth.std()
        )

    (series, truths), (held, held_truths) = tensors(training), tensors(validation)
    torch.manual_seed(settings.seed)
    model = Lstm(len(inputs), 48)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-2, weight_decay=settings.weight_decay)
    schedule, errors = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps), []
    for step in range(1, steps + 1):
        rows = torch.randint(len(series), (settings.batch,))
        optimizer.zero_grad()
        nn.functional.smooth_l1_loss(model(series[rows]), truths[rows], beta=0.5).backward()
        optimizer.step()
        schedule.step()
        if step % max(1, steps // 6) == 0:
            with torch.no_grad():
                errors.append(float((model(held) - held_truths).square().mean()))
    return min(errors), sum(weights.numel() for weights in model.parameters())
