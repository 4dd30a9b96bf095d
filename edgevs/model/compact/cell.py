"""The slow state: leaky integrators whose rates follow the token. It is a weighted mean of targets, so it is stable.

Beside its units it has two kinds of *trace*, which start at 1 and fade: its youth since a cold start, and how lately it
was told the true value.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from edgevs.model.base import Rows
from edgevs.model.compact.layers import plus_product, steps_since
from edgevs.model.compact.scan import scan
from edgevs.model.settings import Settings

TRACES = 2  # of each kind: a quick one and a slow one
_YOUTH_STEPS, _TOLD_HORIZONS = (4, 32), (0.25, 2.0)  # their time constants
_OLDEST = 2  # horizons. No state counts as older, so that steady running is nothing that training never saw
_SLOWEST = 0.2  # the share of a state that is always renewed within a horizon
_NEVER = 1e9  # steps
Corrected = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]  # passes, rows, units, youth, truths -> move


class Recall(NamedTuple):
    """What the head is given of the past, each (pass, row, ...)."""

    units: Tensor | None
    youth: Tensor
    told: Tensor | None


class State(NamedTuple):
    """As the vehicle keeps it, each (1, ...). The last three are absent where a sensor cannot be corrected.

    Training sees each token with the state of one stride before. Between steps, that lies between the two kept.
    """

    older: Tensor  # the units before the last step
    newer: Tensor  # and after it
    youth: Tensor
    started: Tensor  # 1 once the units count
    told: Tensor | None = None
    innovation: Tensor | None = None  # of a correction that the next step will absorb
    is_pending: Tensor | None = None

    @staticmethod
    def sizes(units: int, is_correctable: bool) -> list[int]:
        return [units, units, TRACES, 1] + [TRACES, 1, 1] * is_correctable

    def packed(self) -> Tensor:
        return torch.cat([part for part in self if part is not None], 1)


class Cell(nn.Module):
    youth_kept: Tensor
    told_kept: Tensor

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.start = nn.Linear(settings.width, settings.state)
        self.target = nn.Linear(settings.width, settings.state)
        self.rate = nn.Linear(settings.width, settings.state, bias=False)
        self.out = nn.Linear(settings.state, settings.width, bias=False)
        self.rate.weight.detach().mul_(0.3)
        self._slowest = _SLOWEST / settings.horizon  # training could not judge a longer memory
        self._oldest = _OLDEST * settings.horizon
        self.register_buffer("youth_kept", 1 - 1 / torch.tensor(_YOUTH_STEPS), persistent=False)
        self.register_buffer("told_kept", (-1 / (settings.horizon * torch.tensor(_TOLD_HORIZONS))).exp(), False)

    def _recurrence(self, token: Tensor, rates: Tensor, carried: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`kept`, `added` and `start` of units = kept * before + added + start. `carried` is 0 with nothing before."""
        rate = plus_product(rates, token, self.rate.weight.T).sigmoid() * (1 - self._slowest) + self._slowest
        rate = carried * rate
        return carried - rate, rate * self.target(token), (1 - carried) * self.start(token)

    def tick(
        self, token: Tensor, rates: Tensor, told_rates: Tensor, last: State, phase: Tensor, gain: Callable
    ) -> tuple[Recall, State]:
        """`gain` gives, for a youth, the direction in which a correction moves the units."""
        youth = (1 - last.started + last.youth * self.youth_kept).clamp(max=1).maximum(self.youth_kept**self._oldest)
        before, told, move = last.older + phase * (last.newer - last.older), None, None
        if last.told is not None and last.innovation is not None and last.is_pending is not None:
            # The floor keeps it from fading into denormal numbers, which are slow.
            told = (last.told * self.told_kept + last.is_pending).clamp(1e-9, 1)
            rates, move = plus_product(rates, told[:, -1:], told_rates), last.innovation @ gain(youth)
        kept, added, start = self._recurrence(token, rates, last.started)
        shift = start if move is None else start + move
        units = kept * before + added + shift
        nothing = None if told is None else torch.zeros(1, 1)
        stepped = State(last.started * before + shift, units, youth, torch.ones(1, 1), told, nothing, nothing)
        return Recall(units, youth, told), stepped

    def over_time(
        self, token: Tensor, rates: Tensor, told_rates: Tensor, rows: Rows, corrected: Corrected
    ) -> tuple[Recall, Tensor]:
        """Also gives what a block that goes on from these takes as `before`."""
        shape = rows.carries.shape
        phases = torch.ones_like(rows.carries).float() if rows.phases is None else rows.phases
        is_between = (phases < 1) & rows.carries
        is_told = torch.zeros_like(rows.carries) if rows.told is None else ~rows.told.isnan()
        before = token.new_full((*shape[:2], self.start.out_features + 2), _NEVER).float()
        before[..., :-2] = 0
        units_before, age, told_age = (before if rows.before is None else rows.before).split(
            [before.shape[2] - 2, 1, 1], 2
        )

        steps = (~is_between).cumsum(-1).float() + is_between
        age = steps_since(~rows.carries, steps, age)
        told_age = steps_since(is_told, steps, told_age)
        told_age = told_age.where(told_age <= age, _NEVER)  # a cold start forgets
        youth = self.youth_kept ** age.clamp(max=self._oldest).flatten(1)[..., None]
        told = (told_age.flatten(1)[..., None] * self.told_kept.log()).clamp(min=-20).exp()

        rates = rates + told[..., -1:] * told_rates
        kept, added, start = self._recurrence(token, rates, rows.carries.flatten(1)[..., None].float())
        kept, added = kept.float().view(*shape, -1), (added + start).float().view(*shape, -1)
        added = torch.cat([added[:, :, :1] + kept[:, :, :1] * units_before[:, :, None], added[:, :, 1:]], 2)
        if rows.told is not None and is_told.any():  # where nothing in the block comes before, so `added` is all
            passes, blocks, places = is_told.nonzero(as_tuple=True)
            at = blocks * shape[2] + places
            move = corrected(passes, at, added[is_told], youth[passes, at], rows.told[is_told][:, None])
            added = added.index_put((passes, blocks, places), move.float(), accumulate=True)
        has_between = bool(is_between.any())
        units = _with_readings_between(kept, added, phases, rows.carries) if has_between else _scanned(kept, added)
        last = torch.cat([units[:, :, -1].detach(), age[..., -1:], told_age[..., -1:]], 2)
        return Recall(units.flatten(1, 2), youth, told), last


def _scanned(kept: Tensor, added: Tensor) -> Tensor:
    """Along the steps of (pass, block, step, unit)."""
    return scan(kept.movedim(2, 0), added.movedim(2, 0)).movedim(0, 2)


def _with_readings_between(kept: Tensor, added: Tensor, phases: Tensor, carries: Tensor) -> Tensor:
    """A row between two steps takes a step from a state that is interpolated, and keeps nothing."""
    is_step = ((phases == 1) | ~carries)[..., None]
    newer = _scanned(kept.where(is_step, 1), added.where(is_step, 0))
    places = torch.arange(carries.shape[2], device=carries.device)
    last_step = places.where(is_step[..., 0], 0).cummax(-1).values
    before_it = (last_step - carries.gather(2, last_step).long()).clamp(min=0)
    older = newer.gather(2, before_it[..., None].expand_as(newer))
    return newer.where(is_step, kept * (older + phases[..., None] * (newer - older)) + added)
