"""Seeded expressions, and ticks with all that can go wrong."""

import numpy as np

from edgevs_runtime.ticks.ticker import NEVER, Ticks

_FORMS = [
    *(f"({{}} {operator} {{}})" for operator in ("+", "-", "*", "/", "<", "<=", ">", ">=", "==", "!=", "and", "or")),
    *("(-{})", "(not {})", "abs({})", "sqrt({})", "min({}, {})", "max({}, {})", "({} ** 2)", "({} ** {})"),
    *("first({})", "integral({})", "rate({})", "lowpass({}, 3)", "lowpass({}, 400)", "delay({}, 0.5)", "delay({}, 9)"),
]


def random_expression(random, names, depth=3):
    if depth == 0 or random.random() < 0.1:
        return str(random.choice(names if random.random() < 0.8 else ["0", "2", "0.5", "1e30"]))
    return str(random.choice(_FORMS)).format(*(random_expression(random, names, depth - 1) for _ in range(2)))


def rough_ticks(random, signals, columns):
    """Blocks with short and long silences, slow signals, wild values, and a clock that jumps either way."""
    blocks, first = [], 1000
    for jump in (0, 30, 700, -2000, 100):
        count = 300
        values = np.cumsum(random.integers(-1, 2, (count, columns)), axis=0) / 4 + random.integers(-2, 6, columns)
        values[random.random(values.shape) < 0.01] = 1e6
        is_sent = np.arange(count)[:, None] % (1 + np.arange(columns) % 3) == 0
        for column in range(signals):
            start = random.integers(count)
            is_sent[start : start + random.choice([4, 20, 200]), column] = False
        latest = np.maximum.accumulate(np.where(is_sent, np.arange(count)[:, None], -1), axis=0)
        ages = np.where(latest < 0, NEVER, np.arange(count)[:, None] - latest).astype(np.uint16)
        held = np.take_along_axis(values, np.maximum(latest, 0), axis=0)
        blocks.append(Ticks(first + jump, held, ages, starts_segment=True))
        first += jump + count
    return blocks
