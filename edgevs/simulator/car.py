"""The simulated car: a driver, a motor, a battery and four temperatures, while it drives and while it is parked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

STEP = 0.05  # seconds
_MASS, _WHEEL = 1600.0, 0.32
_FIXED_RATIO, _GEAR_RATIOS = 8.0, (13.0, 13.0, 8.5, 5.5)  # the first is neutral's
_UPSHIFT_SPEEDS, _DOWNSHIFT_SPEEDS = (0.0, 9.0, 19.0, np.inf), (0.0, 0.0, 6.0, 15.0)  # m/s, by gear
_SECONDS_TO_SET_OFF, _SECONDS_TO_PARK = 4, 25
_SHORTEST_PARKING, _LONGEST_PARKING, _DAY = 60, 6 * 3600, 86_400  # seconds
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
    "rotor",
    "gear",
)
Quantities = dict[str, np.ndarray]


@dataclass(frozen=True)
class Vehicle:
    has_gearbox: bool = False
    has_rotor_telemetry: bool = False
    heat: float = 1.0  # of its motor, against the usual one's


USUAL = Vehicle()


class _Start(NamedTuple):
    ambient: float
    charge: float
    distance: float
    motor: float
    coolant: float
    rotor: float


def _wandering(random: np.random.Generator, count: int, seconds: float) -> np.ndarray:
    """A smooth random course near 0, which turns about every so many seconds."""
    knots = random.normal(size=int(count * STEP / seconds) + 2)
    return np.interp(np.arange(count) * STEP / seconds, np.arange(len(knots)), knots)


def _next_gear(gear: int, speed: float, pedal: float) -> int:
    if speed < 0.1 and pedal < 0.02:
        return 0
    sportiness = 1 + 0.3 * pedal
    return gear + (speed >= sportiness * _UPSHIFT_SPEEDS[gear]) - (speed < sportiness * _DOWNSHIFT_SPEEDS[gear])


def drive(seed: int, seconds: float, vehicle: Vehicle = USUAL, start: _Start | None = None) -> Quantities:
    """Every quantity at every step, without noise. With a `start`, it sets off from a parking and ends in one."""
    random, count = np.random.default_rng(seed), round(seconds / STEP)
    legs = random.choice([0, 8, 14, 14, 22, 28, 34], size=count // 100 + 1)
    wishes = np.repeat(legs, random.integers(100, 400, len(legs)))[:count] * (1 + 0.1 * _wandering(random, count, 3))
    slopes, ambient = 0.025 * _wandering(random, count, 15), float(random.uniform(8, 28))
    pedal = brake = speed = torque = 0.0
    charge, distance, eagerness = random.uniform(55, 95), random.uniform(1e3, 9e4), random.uniform(0.06, 0.14)
    motor = coolant = rotor = ambient + 8
    gear, rows, times = 0, [], np.arange(count) * STEP
    must_stand = np.zeros(count, bool)
    if start:
        ambient, charge, distance, motor, coolant, rotor = start
        must_stand = (times < _SECONDS_TO_SET_OFF) | (times > seconds - _SECONDS_TO_PARK)
    for wish, slope, stops in zip(wishes.tolist(), slopes.tolist(), must_stand.tolist(), strict=True):
        demand = -0.9 * (speed > 0) if stops else max(-1.0, min(1.0, eagerness * (wish - speed) + 0.006 * wish))
        pedal += 0.1 * (max(demand, 0.0) - pedal)
        brake += 0.15 * (max(-demand, 0.0) - brake)
        gear = _next_gear(gear, speed, pedal)
        ratio = _GEAR_RATIOS[gear] if vehicle.has_gearbox else _FIXED_RATIO
        omega = speed / _WHEEL * ratio
        available = min(280.0, 110e3 / max(omega, 1.0))
        torque += 0.3 * (available * (pedal**1.3 - 0.5 * brake * min(speed / 4, 1.0)) - torque)
        force = torque * ratio / _WHEEL - 3000 * brake - 0.4 * speed**2 - 160 - _MASS * 9.81 * slope
        is_held = stops and speed == 0  # by the parking brake
        before, speed = speed, 0.0 if is_held else max(speed + STEP * force / _MASS, 0.0)
        losses = 0.09 * torque**2 + 1.5 * omega
        open_circuit = 330 + 0.7 * charge
        current = (torque * omega + losses + 400) / open_circuit
        charge = charge - STEP * current / 5400 if charge > 15 else 90.0  # a long drive gets a fresh battery
        motor += STEP * (vehicle.heat * losses / 2500 - (motor - coolant) / 25)
        rotor += STEP * (vehicle.heat * (current**2 / 70_000 + omega / 15_000) - (rotor - coolant) / 300)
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
                rotor,
                gear,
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


def drives_with_parking(seed: int, seconds: float, vehicle: Vehicle = USUAL) -> Iterator[tuple[float, Quantities]]:
    """One vehicle's drives without end, each with the second at which it starts."""
    random, now = np.random.default_rng(seed), 0.0
    ambient = _weather(now)
    start = _Start(ambient, 90.0, random.uniform(1e3, 9e4), ambient, ambient, ambient)
    while True:
        quantities = drive(int(random.integers(1 << 31)), seconds, vehicle, start)
        yield now, quantities
        parked = round(np.exp(random.uniform(np.log(_SHORTEST_PARKING), np.log(_LONGEST_PARKING))))
        now += seconds + parked
        start = _after_parking({name: float(series[-1]) for name, series in quantities.items()}, parked, _weather(now))


def _weather(second: float) -> float:
    return float(18 + 7 * np.sin(2 * np.pi * second / _DAY) + 2 * np.sin(second / _DAY))


def _after_parking(last: dict[str, float], seconds: float, ambient: float) -> _Start:
    """With the pump off, each part cools far more slowly than in a drive."""

    def cooled(part: str, time_constant: float) -> float:
        return ambient + (last[part] - ambient) * float(np.exp(-seconds / time_constant))

    charge = 90.0 if last["charge"] < 55 else last["charge"]
    return _Start(
        ambient, charge, last["distance"], cooled("motor", 600), cooled("coolant", 900), cooled("rotor", 2400)
    )
