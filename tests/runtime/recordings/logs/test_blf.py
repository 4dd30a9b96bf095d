import random
import re
import struct

import can
import pytest
from support import read_log

from edgevs_runtime.bus.frames import Frame
from edgevs_runtime.recordings.logs import blf_objects


def written(path, count, compression=-1, container=1000):
    chance = random.Random(count)
    with can.BLFWriter(path, compression_level=compression, max_container_size=container) as writer:
        for number in range(count):
            kind, extended = chance.choice(["plain"] * 5 + ["fd", "remote", "error", "text"]), chance.random() < 0.3
            time = 1_700_000_000 + number / 1000
            if kind == "text":
                writer.log_event("LOBJ" * chance.randrange(9) + "x" * chance.randrange(4), time)
            data = chance.randbytes(chance.choice([0, 12, 64] if kind == "fd" else [0, 1, 5, 8]))
            if kind == "fd" and chance.random() < 0.3:  # a payload that looks like an object
                data = struct.pack("<4sHHII", b"LOBJ", 32, 1, 48, 1).ljust(64, b"\1")
            writer(
                can.Message(
                    timestamp=time,
                    arbitration_id=chance.randrange(1 << 29 if extended else 0x800),
                    is_extended_id=extended,
                    is_fd=kind == "fd",
                    is_remote_frame=kind == "remote",
                    is_error_frame=kind == "error",
                    data=data,
                    channel=chance.randrange(12),
                )
            )
    return path


def by_python_can(path):
    return [Frame.of(message, str(message.channel + 1)) for message in can.BLFReader(path)]


def containers(path):
    return [match.start() for match in re.finditer(rb"(?s)LOBJ\x10\0\x01\0....\x0a\0\0\0", path.read_bytes())]


@pytest.mark.parametrize("compression", [0, -1])
@pytest.mark.parametrize(("container", "chunk"), [(100, 1), (333, 700), (1 << 17, 1 << 21)])
def test_agrees_with_python_can_wherever_the_blocks_end(tmp_path, monkeypatch, compression, container, chunk):
    read_chunks = blf_objects.read_chunks
    monkeypatch.setattr(blf_objects, "BLOCK", chunk)
    monkeypatch.setattr(blf_objects, "read_chunks", lambda path, damage: read_chunks(path, damage, chunk + 36))
    path = written(tmp_path / "a", 600, compression, container)
    frames, damage = read_log(path)
    assert len(frames) == 600 and frames == by_python_can(path)
    assert damage.count == 0


def test_agrees_with_python_can_on_files_from_vector_tools(shared):
    paths = sorted(shared.glob("formats/logs/**/*.blf"))
    assert paths
    for path in paths:
        (frames, damage), expected = read_log(path), by_python_can(path)
        assert [frame[1:] for frame in frames] == [frame[1:] for frame in expected]
        assert [frame.time for frame in frames] == pytest.approx([frame.time for frame in expected], abs=1)
        assert damage.count == 0


@pytest.mark.parametrize(
    "place", [0, 8, 9, 10, 16, 60], ids=["signature", "size", "size", "size", "compression", "content"]
)
def test_a_damaged_container_costs_only_its_own_frames(tmp_path, place):
    path = written(tmp_path / "a", 600)
    whole, starts, content = by_python_can(path), containers(path), bytearray(path.read_bytes())
    content[starts[10] + place] ^= 0x5A
    path.write_bytes(content)
    frames, damage = read_log(path)
    assert len(frames) > 575 and frames == [frame for frame in whole if frame in frames]
    assert damage.count and damage.first.startswith("byte ")


def test_a_lost_stretch_never_joins_the_halves_of_two_frames(tmp_path):
    path = written(tmp_path / "a", 600, compression=0, container=100)
    whole, starts, content = set(by_python_can(path)), containers(path), path.read_bytes()
    for lost in range(20, 60):
        path.write_bytes(content[: starts[lost]] + bytes(starts[lost + 1] - starts[lost]) + content[starts[lost + 1] :])
        frames, damage = read_log(path)
        assert len(frames) > 590 and set(frames) <= whole
        assert damage.first == f"byte {starts[lost]:,}"


def test_an_object_of_no_size_is_skipped_and_counted(tmp_path):
    path = written(tmp_path / "a", 50, compression=0, container=1 << 17)
    whole = by_python_can(path)
    path.write_bytes(path.read_bytes().replace(b"\x30\0\0\0\x01\0\0\0", b"\0\0\0\0\x01\0\0\0", 1))
    frames, damage = read_log(path)
    assert len(frames) >= 48 and damage.count == 1 and set(frames) < set(whole)


def test_a_frame_whose_end_was_overwritten_is_not_given(tmp_path):
    path = written(tmp_path / "a", 50, compression=0, container=1 << 17)
    whole, content = set(by_python_can(path)), path.read_bytes()
    for frame in list(re.finditer(rb"\x30\0\0\0\x01\0\0\0", content))[:10]:
        payload = frame.start() + 32
        path.write_bytes(content[:payload] + b"\xff" * 30 + content[payload + 30 :])
        frames, damage = read_log(path)
        assert damage.count and set(frames) < whole


def test_times_in_tens_of_microseconds_and_the_longer_header(tmp_path):
    body = struct.pack("<HBBI8s", 2, 0, 3, 0x123, b"abcdefgh")
    frame = struct.pack("<4sHHII IBxHQ8x", b"LOBJ", 40, 2, 56, 1, 1, 0, 0, 150) + body
    container = struct.pack("<4sHHII H6xI4x", b"LOBJ", 16, 1, 88, 10, 0, 56) + frame
    (tmp_path / "a").write_bytes(struct.pack("<4sI136x", b"LOGG", 144) + container)
    assert read_log(tmp_path / "a")[0] == by_python_can(tmp_path / "a") == [Frame(1500, "2", 0x123, b"abc")]
