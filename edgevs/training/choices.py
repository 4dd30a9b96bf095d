"""A training's settings, from its preset, its options and the model that it starts from."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from edgevs.model.architectures import architecture_of
from edgevs.model.card import Card
from edgevs.model.settings import STRUCTURE, Settings, changed
from edgevs.model.settings import preset as named_preset
from edgevs.model.stored import Trained
from edgevs.training.batches import blocks_of
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND

_NOT_WHEN_ADAPTING = ("exclude", "only", "include", "max_inputs", "together", "preset", "tune", "flash")


def settings_for(preset: str | None, changes: dict[str, Any], base: Trained | None) -> Settings:
    start = named_preset(preset or "default")
    if base and preset is None:
        start = replace(base.card.settings, steps=None, seed=0, transfer="frozen")
        start = architecture_of(start).unsized(start)
    elif base:  # a preset's shape follows the data and the release, so only its way of training counts here
        start = replace(start, **{name: getattr(base.card.settings, name) for name in STRUCTURE if name in vars(start)})
    settings = changed(start, _with_fitting_patch(start, changes, base is not None))
    if base is None and settings.transfer == "tuned":
        raise EdgevsError("transfer=tuned goes on from a trained model. Name that with --from MODEL")
    if base and (differing := [n for n in STRUCTURE if getattr(settings, n) != getattr(base.card.settings, n)]):
        raise EdgevsError(f"a model that is added to keeps its {differing[0]}. Leave that out, or train without --from")
    return settings


def check_adaptable(options: Collection[str], base: Trained | None) -> None:
    """`options` are the arguments of `train` that were given."""
    if base is None:
        raise EdgevsError("--adapt starts from a trained model. Name that with --from MODEL")
    for option in (option for option in options if option in _NOT_WHEN_ADAPTING):
        raise EdgevsError(
            f"--adapt keeps the model's shape and inputs, so it takes no --{option.replace('_', '-')}. Leave that out"
        )


def _with_fitting_patch(start: Settings, changes: dict[str, Any], is_patch_fixed: bool) -> dict[str, Any]:
    """A forecast of a whole patch stays one, and a patch grows to hold a longer forecast."""
    if "patch" in changes and "lead" not in changes and start.lead == start.patch:
        return changes | {"lead": changes["patch"]}
    if not is_patch_fixed and "patch" not in changes and str(changes.get("lead", "")).isdecimal() and not start.lead:
        return changes | {"patch": max(start.patch, min(int(changes["lead"]), 256))}
    return changes


def check_batch(settings: Settings, sensors: int, processes: int) -> None:
    rows = settings.batch // min(sensors, settings.sensors_per_step)
    if blocks_of(rows, settings.horizon, settings.has_state)[0] < processes:
        raise EdgevsError(
            f"a batch of {settings.batch} is too small for {processes} processes. Raise it with --set batch=N"
        )


def period_of(card: Card, asked: float | None) -> float:
    if asked is not None and round(asked * SECOND) != card.period_us:
        raise EdgevsError(
            f"a model that is added to keeps its period of {card.period_us / SECOND:g} s. Leave --period out"
        )
    return card.period_us / SECOND
