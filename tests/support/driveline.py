"""A simulated driveline, whose shaft rings after each step of the motor's torque."""

import numpy as np

from support import walk

NAMES = ["Motor", "Load", "Hum", "Drift", "Shaft", "Sum", "Axle"]  # the last is only in logs that are given it
SHAFT, TICKS = "M4.Shaft", 3000


def driveline(seed, size=1.0):
    """At 100 Hz. The shaft rings at 4 Hz with a damping of 4%; `Hum` and `Drift` have nothing to do with it."""
    random = np.random.default_rng(seed)
    motor = size * np.repeat(random.uniform(-1, 1, TICKS // 15), 15)
    pole, shaft = np.exp(2 * np.pi * 0.04 * (-0.04 + 1j)), np.full(TICKS + 2, motor[0])
    for tick in range(TICKS):
        swing = 2 * pole.real * shaft[tick + 1] - abs(pole) ** 2 * shaft[tick]
        shaft[tick + 2] = swing + abs(1 - pole) ** 2 * motor[tick]
    load, others = walk(random, TICKS), [random.normal(size=TICKS), walk(random, TICKS, 300)]
    return np.column_stack([motor, load, *others, shaft[2:], motor + load])


def write_log(path, rows, silent=()):
    raw = np.round(rows * 1000).astype("<i2")
    lines = (
        f"({1000.005 + tick / 100:.6f}) can0 {0x100 + column:03X}#{value.tobytes().hex()}\n"
        for tick, row in enumerate(raw)
        if tick not in silent
        for column, value in enumerate(row)
        if NAMES[column] != "Sum" or row[0] > -500  # so the two sensors see the motor's torque differently
    )
    path.write_text("".join(lines))
    return path


def write_dbc(path):
    messages = [f'BO_ {256 + n} M{n}: 2 X\n SG_ {own} : 0|16@1- (0.001,0) [0|0] "" X\n' for n, own in enumerate(NAMES)]
    path.write_text('VERSION ""\nBU_: X\n' + "".join(messages))
    return path
