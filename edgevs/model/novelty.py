"""How far a situation is from all that training saw, and the half-width that follows."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from edgevs.model.card import Familiar, Uncertainty
from edgevs.model.scaler import EXCESS
from edgevs.model.settings import Settings

SUMMARIES, SIDES = 2, 4  # of each input
_WIDENS_FROM, _WIDENS_TO = 0.8, 6.0  # distances; 1 is the edge of what training saw


def summaries(features: Tensor, settings: Settings) -> Tensor:
    """(row, input, feature) -> (row, summary): each input's shortest mean and its longest."""
    longest = settings.patch + len(settings.spans) - 1
    shortest = min(settings.patch, longest)
    return (features[..., [shortest, longest]] + features[..., EXCESS:]).flatten(1)


class Novelty(nn.Module):
    """The distance from the middle of what is familiar, by the state and by the inputs at some `places`."""

    directions: Tensor
    offsets: Tensor
    depends: Tensor
    state_center: Tensor
    state_reach: Tensor

    def __init__(self, familiar: Familiar, settings: Settings, places: Sequence[int]) -> None:
        super().__init__()
        self._settings = settings
        directions = torch.tensor(familiar.directions).unflatten(0, (-1, SUMMARIES))  # (input, summary, side)
        units = {len(familiar.state_center), len(familiar.state_reach)}
        if (
            len(directions) <= max(places)
            or directions.shape[2] != len(familiar.offsets)
            or not units <= {0, settings.state}
        ):
            raise ValueError("the range of a sensor's training has another shape")
        depends = (directions != 0).any(1)
        is_known = depends[list(places)].sum(0) == depends.sum(0)
        self.register_buffer("directions", directions[list(places)].flatten(0, 1)[:, is_known])
        self.register_buffer("offsets", torch.tensor(familiar.offsets)[is_known])
        self.register_buffer("depends", depends[list(places)][:, is_known].float())
        self.register_buffer("state_center", torch.tensor(familiar.state_center))
        self.register_buffer("state_reach", torch.tensor(familiar.state_reach))

    def forward(self, features: Tensor, present: Tensor, state: Tensor | None) -> Tensor:
        """(row, input, feature), (row, input) and (row, unit) -> (row, 1). A side with a missing input says nothing."""
        sides = self.offsets.addmm(summaries(features, self._settings), self.directions)
        sides = sides * (1 - self.depends.sum(0)).addmm(present, self.depends).relu()
        if state is not None and len(self.state_center):
            sides = torch.cat([sides, (state - self.state_center) / self.state_reach], 1)
        return sides.abs().amax(1, keepdim=True)


def half_width(
    uncertainty: Uncertainty, expected_error: Tensor, distance: Tensor, told: Tensor | None = None
) -> Tensor:
    """`told` is 1 at a correction, and fades."""
    beyond = distance.clamp(_WIDENS_FROM, _WIDENS_TO) * uncertainty.growth + (1 - _WIDENS_FROM * uncertainty.growth)
    width = (expected_error * uncertainty.gain + uncertainty.floor) * beyond
    return width if told is None else width * (told * math.log(uncertainty.when_told)).exp()
