import random

import can
import pytest
from asammdf import MDF
from support import read_log
from support.mdf import START, frames_by_asammdf, two_rasters, write_unfinalised_log

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import ERROR, EXTENDED, FD_LENGTHS, ID_BITS, REMOTE, SECOND, Frame
from edgevs_runtime.recordings import logs
from edgevs_runtime.recordings.logs.mf4 import records
from edgevs_runtime.recordings.sources import Source


def some_frames(count):
    chance = random.Random(count)
    ids = [0x005, 0x7FF, 0x005 | EXTENDED, 0x18FEF100 | EXTENDED]
    return [
        Frame(
            START * SECOND + 700 * n,
            chance.choice("129"),
            chance.choice(ids),
            chance.randbytes(chance.choice(FD_LENGTHS)),
        )
        for n in range(count)
    ]


def by_python_can(path, frames, compression=2):
    writer = can.MF4Writer(path, compression_level=compression)
    for frame in frames:
        writer(
            can.Message(
                timestamp=writer.last_timestamp + 0.001,
                channel=int(frame.bus),
                arbitration_id=frame.id & ID_BITS,
                is_extended_id=bool(frame.id & EXTENDED),
                is_remote_frame=bool(frame.id & REMOTE),
                is_error_frame=bool(frame.id & ERROR),
                is_fd=len(frame.data) > 8,
                data=frame.data,
            )
        )
    writer.stop()
    return path


@pytest.mark.parametrize("stale_offsets", [False, True])
@pytest.mark.parametrize("chunk", [97, 1 << 21])
def test_virtual_channels_and_length_codes_go_through_their_conversions(tmp_path, monkeypatch, chunk, stale_offsets):
    monkeypatch.setattr(records, "CHUNK", chunk)
    frames, damage = read_log(write_unfinalised_log(tmp_path / "a", some_frames(600), stale_offsets))
    assert frames == some_frames(600)
    assert damage.lines("part") == []


def test_an_unfinalised_log_that_is_cut_anywhere_gives_its_first_frames(tmp_path):
    path = write_unfinalised_log(tmp_path / "a", some_frames(100))
    whole = path.read_bytes()
    for cut in range(1, 150, 2):
        path.write_bytes(whole[:-cut])
        frames, _ = read_log(path)
        assert len(frames) > 90 and frames == some_frames(100)[: len(frames)]


def test_room_that_a_logger_reserved_is_no_damage(tmp_path):
    path = write_unfinalised_log(tmp_path / "a", some_frames(20))
    path.write_bytes(path.read_bytes() + bytes(5000))
    frames, damage = read_log(path)
    assert frames == some_frames(20) and not damage.count


@pytest.mark.parametrize("compression", [0, 1, 2, 3, 6], ids=["plain", "deflate", "transposed", "zstd", "lz4"])
def test_reads_lists_of_packed_blocks(tmp_path, compression):
    expected = [*some_frames(200), Frame(0, "1", 0x123 | REMOTE, b""), Frame(0, "2", ERROR, b"")]
    version = "4.30" if compression > 2 else "4.10"
    with MDF(by_python_can(tmp_path / "a.mf4", expected), process_bus_logging=False).convert(version) as mdf:
        mdf.configure(write_fragment_size=3000)
        mdf.save(tmp_path / "b.mf4", compression=compression)
    assert b"##DL" in (tmp_path / "b.mf4").read_bytes()
    assert [frame[1:] for frame in read_log(tmp_path / "b.mf4")[0]] == [frame[1:] for frame in expected]


def test_a_damaged_packed_block_costs_only_its_own_frames(tmp_path):
    with MDF(by_python_can(tmp_path / "a.mf4", some_frames(200)), process_bus_logging=False) as mdf:
        mdf.configure(write_fragment_size=3000)
        path = mdf.save(tmp_path / "b.mf4", compression=2)
    whole, content = read_log(path)[0], bytearray(path.read_bytes())
    content[content.index(b"##DZ", content.index(b"##DZ") + 1) + 200] ^= 0x55
    path.write_bytes(content)
    frames, damage = read_log(path)
    assert 150 < len(frames) < 200 and set(frames) < set(whole) and damage.count == 1


def test_with_no_frames_the_decoded_signals_are_what_it_holds(tmp_path):
    with MDF(by_python_can(tmp_path / "a.mf4", []), process_bus_logging=False) as mdf:
        mdf.append(two_rasters()[0])
        mdf.save(tmp_path / "b.mf4")
    assert logs.recognise(tmp_path / "b.mf4")[0] is None


def test_agrees_with_asammdf_on_real_loggers_files(shared):
    paths = [*shared.glob("field-*/*/*.MF4"), shared / "drives/obd2_car/train/s165_06.MF4"]
    assert len(paths) >= 7
    for path in paths:
        frames, damage = read_log(path)
        data_frames = [frame for frame in frames if not frame.id & (REMOTE | ERROR)]
        assert sorted(data_frames) == sorted(frames_by_asammdf(path)), path
        assert not damage.count, path


@pytest.mark.parametrize(
    ("name", "share"),
    [("formats/logs/real/j1939_truck/j1939_truck.MF4", 0.1), ("drives/obd2_car/train/s165_06.MF4", 0.9)],
)
def test_a_cut_real_log_gives_its_first_part(shared, tmp_path, name, share):
    whole, expected = (shared / name).read_bytes(), read_log(shared / name)[0]
    for cut in range(int(share * len(whole)), int(share * len(whole)) + 40, 5):
        (tmp_path / "cut").write_bytes(whole[:cut])
        frames, _ = read_log(tmp_path / "cut")
        assert len(frames) > 4000
        assert frames == expected[: len(frames)]


def test_a_log_that_lost_its_description_says_so(tmp_path):
    path = write_unfinalised_log(tmp_path / "a", some_frames(20))
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(EdgevsError, match="Copy it from the logger again"):
        Source(path)
