"""Drops the inputs that validation shows to be harmful: those that drift, or only tell the drives apart."""

from edgevs.model import Transformer
from edgevs.training.validation import Validation

FEWEST_INPUTS = 4  # spare ones stand in when an ECU goes silent
_HARM = 0.05  # of the squared error
_NO_USE = 0.0


def helpful_inputs(model: Transformer, validation: Validation, sensor: str) -> list[str]:
    inputs, rows = model.wiring.inputs[sensor], validation.rows(sensor, validation.most_rows // 2)

    def error(without: list[str]) -> float:
        return validation.relative_error(model, sensor, rows, without)

    dropped: list[str] = []
    best = error(dropped)
    for alone, name in sorted((error([name]), name) for name in inputs):
        if (alone > best * (1 + _HARM) and dropped == []) or len(inputs) - len(dropped) <= FEWEST_INPUTS:
            break
        if (after := error([*dropped, name])) < best * (1 - _HARM):
            dropped, best = [*dropped, name], after
    kept = [name for name in inputs if name not in dropped]
    while len(kept) > FEWEST_INPUTS and (after := error([*dropped, kept[-1]])) <= best * (1 + _NO_USE):
        dropped, best = [*dropped, kept.pop()], min(best, after)
    return kept
