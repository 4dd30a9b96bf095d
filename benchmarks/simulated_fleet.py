"""Simulated logs of any number of signals, each a mix of a few hidden causes."""

from pathlib import Path

import numpy as np

from edgevs.simulator import bus
from edgevs_runtime.bus.frames import SECOND, Frames

CAUSES = 24


def messages(signals: int, cycle: float) -> list[bus.Message]:
    fields = [bus.Field(f"S{n}", str(n), 0.001, "u", 0.02) for n in range(signals)]
    return [
        bus.Message(0x100 + n, f"M{n}", f"E{n % 8}", cycle, fields[3 * n : 3 * n + 3]) for n in range(-(-signals // 3))
    ]


def frames(layout: list[bus.Message], seed: int, seconds: float, start: int | None = None) -> Frames:
    """Without a `start`, each seed has a day of its own."""
    count, cycle = sum(len(message.fields) for message in layout), layout[0].cycle
    fixed, random, steps = np.random.default_rng(0), np.random.default_rng(seed), np.arange(round(seconds / cycle))
    knots = random.normal(size=(CAUSES, int(seconds / 5) + 2))
    causes = np.array([np.interp(steps * cycle / 5, np.arange(knots.shape[1]), own) for own in knots])
    first, second = fixed.integers(CAUSES, size=(2, count))
    quantities = {str(n): causes[first[n]] + 0.5 * np.tanh(causes[second[n]]) for n in range(count)}
    return bus.encode(quantities, seed, start or bus.START + seed * 86_400 * SECOND, layout, cycle)


def write(folder: Path, layout: list[bus.Message], drives: int, seconds: float) -> None:
    (folder / "logs").mkdir(parents=True)
    (folder / "fleet.dbc").write_text(bus.dbc_text(layout))
    for seed in range(1, drives + 1):
        (folder / "logs" / f"drive{seed}.log").write_bytes(bus.candump_text(frames(layout, seed, seconds)))


def write_long_drive(path: Path, layout: list[bus.Message], hours: int) -> None:
    with path.open("wb") as file:
        for hour in range(hours):
            file.write(bus.candump_text(frames(layout, 100 + hour, 3600, bus.START + hour * 3600 * SECOND)))
