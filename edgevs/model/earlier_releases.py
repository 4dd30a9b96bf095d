"""All that is here only for the models of releases 1.0 and 1.1. It turns their files into today's."""

from typing import Any, TypeVar

import msgspec

from edgevs.model.settings import Settings

Weights = TypeVar("Weights", bound=Any)  # tensors; reading a card alone needs no torch
# Release 1.0 had no such settings, and behaved so.
_ABSENT_IN_1_0 = {"compact": False, "streaming": False, "state": 0}
_WEIGHTS_OF_1_1 = {
    "unrest": "input_spread",
    "doubts": "spread_readouts",
    "doubt.weight": "spread_layer.weight",
    "doubt.bias": "spread_layer.bias",
}


def upgraded_card(fields: dict[str, Any]) -> dict[str, Any]:
    if fields["format_version"] >= 3:
        return fields
    settings = _ABSENT_IN_1_0 | fields["settings"]
    for sensor in fields["sensors"].values():
        for level in sensor["levels"]:
            level["uncertainty"] = level.pop("doubt", None)
    return fields | {"settings": settings, "architecture": msgspec.convert(settings, Settings).architecture}


def upgraded_weights(weights: dict[str, Weights]) -> dict[str, Weights]:
    """Release 1.0 stored the tables that its settings switched off, with no columns."""
    return {_WEIGHTS_OF_1_1.get(name, name): tensor for name, tensor in weights.items() if tensor.numel()}
