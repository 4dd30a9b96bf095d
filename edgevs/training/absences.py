"""Inputs that are taken away in training, so that a model learns to do without them."""

import numpy as np

_MAJOR_INPUTS = 3
_ROWS_WITH_DROPOUT = 0.6
# Of the rows that lose inputs, these shares lose two messages and one. The rest lose their last inputs.
_TWO_MESSAGES, _ONE_MESSAGE = 0.25, 0.35


def silenced(
    ranks: np.ndarray, messages: np.ndarray, rows: int, share: float, random: np.random.Generator
) -> np.ndarray:
    """(row, input). Some rows lose a message or two, as in an ECU's silence; others their tail, as at a cheap level.

    `ranks` and `messages` have each input's place in the order of worth, and the number of its message.
    """
    kind = random.random((rows, 1)) / max(share, 1e-12)
    # The leading inputs are the ones whose loss takes most learning, so they are drawn more often.
    victims = np.argsort(ranks, kind="stable")[(random.random((2, rows, 1)) ** 2 * len(ranks)).astype(int)]
    first, second = messages == messages[victims]
    level = 1 + (random.random((rows, 1)) ** 1.5 * ranks.max()).astype(int)
    return np.select(
        [kind < _TWO_MESSAGES, kind < _TWO_MESSAGES + _ONE_MESSAGE, kind < 1],
        [first | second, first, ranks >= level],
        default=False,
    )


def dropped_out(ranks: np.ndarray, rows: int, chance: float, random: np.random.Generator) -> np.ndarray:
    """(row, input): minor inputs at random, among which a model would find chance patterns."""
    is_affected = random.random((rows, 1)) < _ROWS_WITH_DROPOUT
    return is_affected & (ranks >= _MAJOR_INPUTS) & (random.random((rows, len(ranks))) < chance)
