"""Files of instruments, written as their tools write them."""

import json
import struct

import h5py
import numpy as np
import scipy.io
from mcap.writer import CompressionType, Writer
from nptdms import ChannelObject, TdmsWriter

SECONDS = np.arange(40) / 10
TORQUE, OIL = np.arange(40) % 7 + 0.5, 90.0 + np.arange(40) % 3
VECTORS = {"Time": SECONDS, "Torque": TORQUE, "Oil": OIL}


def write_mat_5(path, variables=VECTORS, **options):
    with path.open("wb") as file:
        scipy.io.savemat(file, _for_scipy(variables), oned_as="column", **options)


def _for_scipy(value):
    if isinstance(value, dict):
        return {key: _for_scipy(inner) for key, inner in value.items()}
    if isinstance(value, list) and isinstance(value[0], dict):
        return np.array([tuple(own.values()) for own in value], [(key, object) for key in value[0]])
    return np.array(value, object) if isinstance(value, list) else value


def write_mat_73(path, variables=VECTORS):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _store(group, name, value):
    def references(items):
        heap = group.file.require_group("#refs#")
        return np.array([[_store(heap, str(len(heap)), item).ref for item in items]], h5py.ref_dtype)

    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, inner in value.items():
            _store(item, key, inner)
    elif isinstance(value, list) and isinstance(value[0], dict):
        item, kind = group.create_group(name), "struct"
        for key in value[0]:
            item[key] = references([own[key] for own in value])
    elif isinstance(value, list):
        item, kind = group.create_dataset(name, data=references(value)), "cell"
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2")), "char"
    else:
        item, kind = group.create_dataset(name, data=np.atleast_2d(np.transpose(value))), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def write_tdms(path, channels=None):
    """Each channel is its group, name, values and properties. It is written in two segments, as a logger would."""
    waveform = {"wf_increment": 0.1, "wf_start_offset": 0.0}
    channels = channels or [
        ("Bench", "Torque", TORQUE, waveform | {"unit_string": "Nm"}),
        ("Bench", "Oil", OIL, waveform),
    ]
    with path.open("wb") as file, TdmsWriter(file) as writer:
        for half in (0, 1):
            writer.write_segment(
                [ChannelObject(g, name, np.array_split(v, 2)[half], own) for g, name, v, own in channels]
            )


def write_mcap(path, messages=None, compression=CompressionType.ZSTD):
    """Each message is its topic, its seconds, and what is written as JSON, or else bytes of another encoding."""
    messages = messages or [("/bench", t, {"Torque": a, "Oil": b}) for t, a, b in zip(*VECTORS.values(), strict=True)]
    with path.open("wb") as file:
        writer, channels = Writer(file, chunk_size=500, compression=compression), {}
        writer.start()
        for topic, seconds, content in messages:
            is_json = not isinstance(content, bytes)
            if topic not in channels:
                channels[topic] = writer.register_channel(topic, "json" if is_json else "cdr", 0)
            time = 1_750_000_000 * 10**9 + round(seconds * 1e9)
            writer.add_message(channels[topic], time, json.dumps(content).encode() if is_json else content, time)
        writer.finish()


def write_motec(path, channels=None):
    """Each channel is its name, unit, rate, raw values, and shift, factor, divisor and decimals."""
    channels = channels or [
        ("Torque", "Nm", 10, (TORQUE * 10).astype("<i2"), (0, 1, 1, 1)),
        ("Oil", "C", 10, OIL.astype("<f4"), (0, 1, 1, 0)),
    ]
    first, size = 0x6E2, 124
    data, described = first + size * len(channels), b""
    for place, (name, unit, rate, raw, scaling) in enumerate(channels, 1):
        following = first + size * place if place < len(channels) else 0
        kind = 7 if raw.dtype.kind == "f" else 3
        fields = (following, data, len(raw), kind, raw.itemsize, rate, *scaling, name.encode(), unit.encode())
        described += struct.pack("<4xIII2xHHHhhhh32s8x12s40x", *fields)
        data += raw.nbytes
    header = struct.pack("<I4xI82x16s16x16s", 0x40, first, b"14/05/2025", b"10:02:11").ljust(first, b"\0")
    path.write_bytes(header + described + b"".join(channel[3].tobytes() for channel in channels))


def write_lvm(path, x_columns="No", segments=1, restarts=False, separator="\t", decimal="."):
    lines = [["LabVIEW Measurement", ""], ["Writer_Version", 2], ["X_Columns", x_columns], ["***End_of_Header***", ""]]
    for rows in np.array_split(np.arange(40), segments):
        start = 0.0 if restarts else SECONDS[rows[0]]
        written = f"10:02:{11 + SECONDS[rows[0]]:.2f}"
        settings = {"Date": ["2025/05/14"] * 2, "Time": [written] * 2, "Y_Unit_Label": ["Nm", "Deg C"]}
        settings |= {"X0": [start] * 2, "Delta_X": [0.1] * 2}
        between = [""] if x_columns == "Multi" else []
        lines += [["", ""], ["Channels", 2], *([key, a, *between, b] for key, (a, b) in settings.items())]
        lines += [["***End_of_Header***", ""], ["X_Value", "Torque", *["X_Value"] * len(between), "Oil", "Comment"]]
        for place, row in enumerate(rows):
            x = "" if x_columns == "No" else f"{start + place / 10:.6f}"
            lines.append([x, TORQUE[row], *[x] * len(between), OIL[row], *["warm"] * (place == 3)])
    path.write_text("".join(separator.join(map(str, line)).replace(".", decimal) + "\r\n" for line in lines))
