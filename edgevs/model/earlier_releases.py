"""All that is here only for the models of releases 1.0 and 1.1. It turns their files into today's."""

from typing import Any, TypeVar

import msgspec

from edgevs.model.settings import Settings

Weights = TypeVar("Weights", bound=Any)  # tensors; reading a card alone needs no torch
# Release 1.0 had no such settings, and behaved so.
_ABSENT_IN_1_0 = {"compact": False, "streaming": False, "state": 0}
_RENAMED_SINCE_1_1 = {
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


def upgraded_weights(stored: dict[str, Weights], fresh: dict[str, Weights]) -> dict[str, Weights]:
    """`fresh` has those of an untrained model of today."""
    stored = {name: tensor for name, tensor in stored.items() if tensor.numel()}  # 1.0 stored empty tables
    if "unrest" not in stored:
        return stored
    # The compact transformer of 1.1 had only the slow path, and no weights for corrections. Those start at zero.
    upgraded = {name: tensor for name, tensor in fresh.items() if name.startswith("slow.told_")}
    for name, tensor in stored.items():
        upgraded[name if name in fresh else f"slow.{_RENAMED_SINCE_1_1.get(name, name)}"] = tensor
    return upgraded
