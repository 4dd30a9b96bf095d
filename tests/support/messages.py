"""Made-up frames and databases, for tests of decoding."""

import math

from edgevs_runtime.bus.databases import load_database
from edgevs_runtime.bus.decoding import Decoder
from edgevs_runtime.bus.frames import Frame, batched

J1939 = 'BA_ "ProtocolType" "J1939";\n'


def database(folder, text):
    (folder / "bus.dbc").write_text(text)
    return load_database(folder / "bus.dbc")


def message(frame_id, name, length, *signals):
    """A DBC's message. Each signal is written as far as its scale and offset, or its unit."""
    lines = [f" SG_ {signal}" + ("" if '"' in signal else ' ""') + " X" for signal in signals]
    return "\n".join([f"BO_ {frame_id} {name}: {length} Ecu", *lines, ""])


def frames_of(*pairs, step=10_000, bus=""):
    """From (id, payload) pairs, evenly in time."""
    return [Frame(number * step, bus, frame_id, bytes(data)) for number, (frame_id, data) in enumerate(pairs)]


def decode_all(layouts, frames, batch=1000):
    """Each sample as (frame, signal, value or None), and the counts of what was rejected, by reason."""
    decoder, samples, reasons = Decoder(layouts), [], {}
    for number, some in enumerate(batched(frames, batch)):
        for row, signal, value in zip(*(part.tolist() for part in decoder.decode(some)), strict=True):
            samples.append((number * batch + row, signal, None if math.isnan(value) else value))
    for signal in range(len(layouts)):
        rows = [row for row, own, _ in samples if own == signal]
        assert rows == sorted(rows), "the ticker needs each signal's samples in order"
    for rejection, count in decoder.rejected.items():
        reasons[rejection.reason] = reasons.get(rejection.reason, 0) + count
    return sorted(samples, key=lambda sample: sample[:2]), reasons


def write_candump(path, frames):
    def line(frame):
        digits = f"{frame.id & 0x1FFFFFFF:08X}" if frame.id >> 31 else f"{frame.id:03X}"
        return f"({1_700_000_000 + frame.time // 10**6}.{frame.time % 10**6:06d}) can0 {digits}#{frame.data.hex()}\n"

    path.write_text("".join(map(line, frames)))
    return path
