"""The simulated car: a driver, a motor, a battery and three temperatures."""

import numpy as np

STEP = 0.05  # seconds
_MASS, _WHEEL, _GEAR = 1600.0, 0.32, 8.0
_NAMES = (
    "pedal",
    "brake",
    "speed",
    "acceleration",
    "torque",
    "rpm",
    "current",
    "voltage",
    "charge",
    "motor",
    "coolant",
    "distance",
)


def _wandering(random: np.random.Generator, count: int, seconds: float) -> np.ndarray:
    """A smooth random course near 0, which turns about every so many seconds."""
    knots = random.normal(size=int(count * STEP / seconds) + 2)
    return np.interp(np.arange(count) * STEP / seconds, np.arange(len(knots)), knots)


def drive(seed: int, seconds: float) -> dict[str, np.ndarray]:
    """Every quantity at every step, without noise."""
    random, count = np.random.default_rng(seed), round(seconds / STEP)
    legs = random.choice([0, 8, 14, 14, 22, 28, 34], size=count // 100 + 1)
    wishes = np.repeat(legs, random.integers(100, 400, len(legs)))[:count] * (1 + 0.1 * _wandering(random, count, 3))
    slopes, ambient = 0.025 * _wandering(random, count, 15), float(random.uniform(8, 28))
    pedal = brake = speed = torque = 0.0
    charge, distance, eagerness = random.uniform(55, 95), random.uniform(1e3, 9e4), random.uniform(0.06, 0.14)
    motor = coolant = ambient + 8
    rows = []
    for wish, slope in zip(wishes.tolist(), slopes.tolist(), strict=True):
        demand = max(-1.0, min(1.0, eagerness * (wish - speed) + 0.006 * wish))
        pedal += 0.1 * (max(demand, 0.0) - pedal)
        brake += 0.15 * (max(-demand, 0.0) - brake)
        omega = speed / _WHEEL * _GEAR
        available = min(280.0, 110e3 / max(omega, 1.0))
        torque += 0.3 * (available * (pedal**1.3 - 0.5 * brake * min(speed / 4, 1.0)) - torque)
        force = torque * _GEAR / _WHEEL - 3000 * brake - 0.4 * speed**2 - 160 - _MASS * 9.81 * slope
        before, speed = speed, max(speed + STEP * force / _MASS, 0.0)
        losses = 0.09 * torque**2 + 1.5 * omega
        open_circuit = 330 + 0.7 * charge
        current = (torque * omega + losses + 400) / open_circuit
        charge = charge - STEP * current / 5400 if charge > 15 else 90.0  # a long drive gets a fresh battery
        motor += STEP * (losses / 2500 - (motor - coolant) / 25)
        coolant += STEP * ((motor - coolant) / 150 - (coolant - ambient) * (0.004 + 0.0004 * speed))
        distance += STEP * speed / 1000
        felt = (speed - before) / STEP + 9.81 * slope
        rows.append(
            (
                100 * pedal,
                80 * brake,
                3.6 * speed,
                felt,
                torque,
                omega * 9.549,
                current,
                open_circuit - 0.09 * current,
                charge,
                motor,
                coolant,
                distance,
            )
        )
    quantities = dict(zip(_NAMES, np.array(rows).T, strict=True))
    return quantities | {
        "ambient": ambient + 0.3 * _wandering(random, count, 60),
        "steering": 40 * _wandering(random, count, 4),
        "cabin": 21 + _wandering(random, count, 40),
        "volume": 12 + 3 * _wandering(random, count, 20).round(),
        "fan": 2 + _wandering(random, count, 30).clip(-2, 2).round(),
    }
