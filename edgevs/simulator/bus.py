"""The simulated car's messages: their DBC, their frames, and candump logs of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgevs.simulator import car
from edgevs_runtime.bus.frames import SECOND, Frames

START = 1_700_000_000 * SECOND
_CHECKSUM_WEIGHTS = np.arange(29, 99, 10)  # a maker's own algorithm, so edgevs checks only the counter


@dataclass(frozen=True)
class Field:
    """A signed 16-bit signal, or a 32-bit one for a message's only one."""

    name: str
    quantity: str
    scale: float
    unit: str = ""
    noise: float = 0.0
    states: Sequence[str] = ()  # the names of 0, 1, ...


@dataclass(frozen=True)
class Message:
    """Up to three signals, then a counter and a checksum."""

    frame_id: int
    name: str
    ecu: str
    cycle: float
    fields: Sequence[Field]

    @property
    def bits(self) -> int:
        return 32 if len(self.fields) == 1 else 16


MESSAGES = (
    Message(
        0x0A0,
        "Pedals",
        "VCU",
        0.05,
        [Field("Accelerator", "pedal", 0.1, "%", 0.3), Field("BrakePressure", "brake", 0.1, "bar", 0.2)],
    ),
    Message(0x0B0, "Shaft", "Dyno", 0.05, [Field("Torque", "torque", 0.1, "Nm", 1.0)]),
    Message(0x0C0, "Inverter", "MCU", 0.05, [Field("MotorSpeed", "rpm", 1, "rpm", 5)]),
    Message(
        0x0D0,
        "Chassis",
        "ESC",
        0.05,
        [
            Field("Speed", "speed", 0.01, "km/h", 0.1),
            Field("Acceleration", "acceleration", 0.01, "m/s2", 0.25),
            Field("Steering", "steering", 0.1, "deg"),
        ],
    ),
    Message(0x1A0, "Shunt", "BMS", 0.1, [Field("BatteryCurrent", "current", 0.1, "A", 0.8)]),
    Message(
        0x1B0, "Battery", "BMS", 0.1, [Field("Voltage", "voltage", 0.1, "V", 0.5), Field("Charge", "charge", 0.1, "%")]
    ),
    Message(0x2A0, "Winding", "MCU", 0.5, [Field("MotorTemp", "motor", 0.1, "degC", 0.1)]),
    Message(
        0x2B0,
        "Cooling",
        "VCU",
        0.5,
        [Field("CoolantTemp", "coolant", 0.1, "degC", 0.1), Field("AmbientTemp", "ambient", 0.1, "degC")],
    ),
    Message(
        0x3A0,
        "Cabin",
        "Body",
        0.5,
        [Field("CabinTemp", "cabin", 0.1, "degC"), Field("Volume", "volume", 1), Field("Fan", "fan", 1)],
    ),
    Message(0x3B0, "Trip", "Body", 1.0, [Field("Odometer", "distance", 0.01, "km")]),
)
_ROTOR = Message(0x2C0, "Telemetry", "Rig", 0.5, [Field("RotorTemp", "rotor", 0.1, "degC", 0.1)])
_GEARBOX = Message(
    0x1C0, "Gearbox", "TCU", 0.1, [Field("Gear", "gear", 1, states=("Neutral", "First", "Second", "Third"))]
)


def messages_of(vehicle: car.Vehicle) -> list[Message]:
    return [*MESSAGES, *[_ROTOR] * vehicle.has_rotor_telemetry, *[_GEARBOX] * vehicle.has_gearbox]


def dbc_text(messages: Sequence[Message] = MESSAGES) -> str:
    lines = [
        'VERSION "simulated"',
        "",
        "NS_ :",
        "",
        "BS_:",
        "",
        "BU_: " + " ".join(dict.fromkeys(m.ecu for m in messages)),
    ]
    for message in messages:
        lines += ["", f"BO_ {message.frame_id} {message.name}: 8 {message.ecu}"]
        for place, field in enumerate(message.fields):
            lines.append(
                f' SG_ {field.name} : {16 * place}|{message.bits}@1- ({field.scale},0) [0|0] "{field.unit}" Vector__XXX'
            )
        lines += [
            ' SG_ Counter : 48|4@1+ (1,0) [0|15] "" Vector__XXX',
            ' SG_ Checksum : 56|8@1+ (1,0) [0|255] "" Vector__XXX',
        ]
    for message in messages:
        for field in message.fields:
            if table := " ".join(f'{value} "{state}"' for value, state in enumerate(field.states)):
                lines += ["", f"VAL_ {message.frame_id} {field.name} {table} ;"]
    return "\n".join(lines) + "\n"


def encode(
    quantities: Mapping[str, np.ndarray],
    seed: int,
    start: int = START,
    messages: Sequence[Message] = MESSAGES,
    step: float = car.STEP,
) -> Frames:
    """Each message at its own cycle, with noise on the values and jitter on the times."""
    random, parts = np.random.default_rng(seed), []
    for message in messages:
        steps = np.arange(0, len(quantities[message.fields[0].quantity]), round(message.cycle / step))
        data = np.zeros((len(steps), 8), np.uint8)
        for place, field in enumerate(message.fields):
            values = quantities[field.quantity][steps] + field.noise * random.normal(size=len(steps))
            data.view(f"<i{message.bits // 8}")[:, place] = np.round(values / field.scale)
        data[:, 6] = np.arange(len(steps)) % 16
        data[:, 7] = (data[:, :7] @ _CHECKSUM_WEIGHTS) % 256
        phase = random.integers(1000, 30_000)
        jitter = random.integers(0, 900, len(steps))
        times = start + steps * round(step * SECOND) + phase + jitter
        parts.append((times, np.full(len(steps), message.frame_id, np.uint32), data))
    times, ids, data = map(np.concatenate, zip(*parts, strict=True))
    frames = Frames(times, np.zeros(len(times), np.uint8), ids, np.full(len(times), 8, np.uint8), data, ("can0",))
    return frames[np.argsort(times, kind="stable")]


def simulate(seed: int, seconds: float, start: int = START, vehicle: car.Vehicle = car.USUAL) -> Frames:
    return encode(car.drive(seed, seconds, vehicle), seed, start, messages_of(vehicle))


def candump_text(frames: Frames) -> bytes:
    """For frames of 8 bytes with standard ids, as `encode` makes them."""
    lines = np.tile(np.frombuffer(b"(0000000000.000000) can0 000#0000000000000000\n", np.uint8), (len(frames), 1))
    digits = np.frombuffer(b"0123456789ABCDEF", np.uint8)
    time_columns = [*range(1, 11), *range(12, 18)]
    lines[:, time_columns] = digits[frames.time[:, None] // 10 ** np.arange(15, -1, -1) % 10]
    lines[:, 25:28] = digits[frames.id[:, None] >> np.array([8, 4, 0]) & 15]  # the id
    lines[:, 29:45:2] = digits[frames.data >> 4]  # the high digit of each byte
    lines[:, 30:45:2] = digits[frames.data & 15]
    return lines.tobytes()


def write_log(path: Path, frames: Frames) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(candump_text(frames))


def write_drive(path: Path, seed: int, seconds: float, vehicle: car.Vehicle = car.USUAL) -> None:
    """A drive that has nothing to do with any other."""
    write_log(path, simulate(seed, seconds, START + seed * 86_400 * SECOND, vehicle))


def write_drives_with_parking(
    paths: Sequence[Path], seed: int, seconds: float, vehicle: car.Vehicle = car.USUAL
) -> None:
    """One vehicle's drives in a row, with a minute to six hours of parking between them."""
    for number, (path, (second, quantities)) in enumerate(
        zip(paths, car.drives_with_parking(seed, seconds, vehicle), strict=False)
    ):
        write_log(path, encode(quantities, number, START + round(second * SECOND), messages_of(vehicle)))
