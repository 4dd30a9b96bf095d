"""Drops the inputs that validation shows to do harm or no good."""

from collections.abc import Collection

from edgevs.evaluation.validation import Validation
from edgevs.model.transformer import Transformer

FEWEST_INPUTS = 4  # spare ones stand in when an ECU goes silent
_CLEAR = 0.05  # a change of the squared error that counts as more than chance


def helpful_inputs(model: Transformer, validation: Validation, sensor: str, suspects: Collection[str]) -> list[str]:
    """An input must clearly harm to be dropped. One of the `suspects` must clearly help to be kept."""
    inputs, rows = model.wiring.inputs[sensor], validation.rows(sensor, validation.most_rows // 2)

    def error(without: list[str]) -> float:
        return validation.relative_error(model, sensor, rows, without)

    dropped: list[str] = []
    best = error(dropped)
    for alone, name in sorted((error([name]), name) for name in inputs):
        allowed = best * (1 + _CLEAR if name in suspects else 1 - _CLEAR)
        is_worth_trying = len(inputs) - len(dropped) > FEWEST_INPUTS and (name in suspects or alone < 1.2 * best)
        if is_worth_trying and (after := error([*dropped, name])) < allowed:
            dropped, best = [*dropped, name], min(best, after)
    kept = [name for name in inputs if name not in dropped]
    while len(kept) > FEWEST_INPUTS and (after := error([*dropped, kept[-1]])) <= best:
        dropped, best = [*dropped, kept.pop()], after
    return kept
