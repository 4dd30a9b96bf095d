import gzip
import random

import can
import pytest
from support import read_log

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, Frame
from edgevs_runtime.recordings.sources import Source

WRITERS = {
    "log": can.CanutilsLogWriter,
    "asc": can.ASCWriter,
    "blf": can.BLFWriter,
    "trc": can.TRCWriter,
    "csv": can.CSVWriter,
}


def messages(count, fd=False):
    chance = random.Random(count)
    for number in range(count):
        extended, is_fd = chance.random() < 0.3, fd and chance.random() < 0.3
        yield can.Message(
            timestamp=1_700_000_000 + number / 500,
            arbitration_id=chance.randrange(1 << 29 if extended else 0x800),
            is_extended_id=extended,
            is_fd=is_fd,
            data=chance.randbytes(chance.choice([12, 20, 64] if is_fd else [0, 1, 5, 8, 8, 8])),
            channel=1,
        )


def written(path, kind, count, fd=False):
    writer = WRITERS[kind](path)
    for message in messages(count, fd):
        writer(message)
    writer.stop()
    return path


def same(frames, expected):
    assert [(f.id, f.data) for f in frames] == [(f.id, f.data) for f in expected]
    assert [f.time - frames[0].time for f in frames] == pytest.approx(
        [f.time - expected[0].time for f in expected], abs=2
    )


@pytest.mark.parametrize("count", [5, 3000], ids=["line by line", "in bulk"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_reads_what_python_can_wrote_whatever_the_file_is_called(tmp_path, kind, compressed, count):
    fd = kind in ("log", "asc", "blf", "csv")
    path = written(tmp_path / "drive.dat", kind, count, fd)
    if compressed:
        path.write_bytes(gzip.compress(path.read_bytes()))
    frames, damage = read_log(path)
    same(frames, [Frame.of(message, "") for message in messages(count, fd)])
    assert damage.lines("line") == []


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_cut_file_gives_its_first_part_and_never_a_wrong_byte(tmp_path, kind, compressed):
    path = written(tmp_path / "drive", kind, 2000)
    whole, expected = gzip.compress(path.read_bytes()) if compressed else path.read_bytes(), read_log(path)[0]
    reported = 0
    for cut in range(len(whole) * 6 // 10, len(whole) * 6 // 10 + 40, 3):
        path.write_bytes(whole[:cut])
        frames, damage = read_log(path)
        assert 1000 < len(frames) < 1300
        assert frames[:-1] == expected[: len(frames) - 1]
        last, true = frames[-1], expected[len(frames) - 1]
        assert last.id == true.id and true.data.startswith(last.data)
        reported += bool(damage.lines("line"))
    assert reported >= 7


@pytest.mark.parametrize(
    "line",
    [
        "(12.500000) vcan1 1F4#01AB",
        "(0000000012.500000000) vcan1 1f4#01ab T",
        " (012.500000)  vcan1  1F4   [2]  01 AB",
        " (012.500000)  vcan1  RX - -  1F4   [2]  01 AB",
        " (012.500000)  vcan1  TX B E  1F4  [02]  01 AB",
        " (012.500000)  vcan1  1F4   [2]  01 AB                     '..'",
        " (012.500000)  vcan1  1F4   [2]  00000001 10101011",
        " (012.500000)  vcan1  1F4   {2}  01 AB",
        " (1970-01-01 00:00:12.500000)  vcan1  1F4   [2]  01 AB",
        " (012.500000) \x1b[1m\x1b[31m vcan1\x1b[0m  1F4   [2]  01 AB\x1b[0m",
        "12.500000 2R11 1F4 01 ab",
        "12500000,000001F4,false,Rx,2,2,01,AB,00,00,00,00,00,00",
        "12500000;1F4;FALSE;Rx;2;2;1;AB;;;;;;",
    ],
)
@pytest.mark.parametrize("count", [1, 40])
def test_every_style_of_line_gives_the_same_frame(tmp_path, line, count):
    (tmp_path / "a.log").write_text(f"{line}\n" * count)
    frames, _ = read_log(tmp_path / "a.log")
    assert [(f.time, f.id, f.data) for f in frames] == [(12_500_000, 0x1F4, b"\x01\xab")] * count


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_do_not_matter(tmp_path, encoding, newline):
    path = written(tmp_path / "a.log", "log", 50)
    expected = read_log(path)[0]
    path.write_bytes(path.read_text().replace("\n", newline).encode(encoding))
    assert read_log(path)[0] == expected


def test_candump_deltas_are_added_up(tmp_path):
    deltas = [0, 10, 30, 10, 30, 10, 30, 10, 30, 10]
    (tmp_path / "a").write_text("".join(f" (000.{delta:03}000)  can0  100   [1]  00\n" for delta in deltas))
    assert read_log(tmp_path / "a")[0][-1].time == sum(deltas) * 1000


def test_remote_and_error_frames_are_counted_and_flagged(tmp_path):
    (tmp_path / "a").write_text("(1.0) can0 123#R\n(1.1) can0 20000040#0000000000000000\n(1.2) can0 00000123#\n")
    assert [f.id for f in read_log(tmp_path / "a")[0]] == [0x123 | REMOTE, 0x40 | ERROR | EXTENDED, 0x123 | EXTENDED]


def test_relative_asc_times_count_from_events_too(tmp_path):
    lines = [
        "base dec timestamps relative",
        "1.0 1 100 Rx d 1 200",
        "2.0 1 Statistic: D 0 R 0",
        "0.5 1 100 Rx d 1 7",
        "",
    ]
    (tmp_path / "a").write_text("\n".join(lines))
    assert read_log(tmp_path / "a")[0] == [Frame(1_000_000, "1", 100, b"\xc8"), Frame(3_500_000, "1", 100, b"\x07")]


@pytest.mark.parametrize(
    "junk", ["(1.000000) can0 100#0G", "(1.00000A) can0 100#01", "(99999999999999.0) can0 100#01", "\x7f\x01"]
)
def test_a_damaged_line_among_its_like_is_counted_and_placed(tmp_path, junk):
    good = "(1.000000) can0 100#01\n" * 50
    (tmp_path / "a").write_text(f"{good}{junk}\n{good}" + "\0" * 3_000_000)
    frames, damage = read_log(tmp_path / "a")
    assert (len(frames), damage.count, damage.first) == (100, 1, "line 51")


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "is empty"),
        (b"BO_ 1 M: 8 X\n", "is a database"),
        (b"Dear reader,\nhello.\n", "neither a CAN log"),
        (b"\x89PNG\r\n\x1a\n\x01\x02" * 9, "neither"),
        (b"x" * 3_000_000, "longer than the limit"),
    ],
    ids=["empty", "database", "prose", "picture", "endless line"],
)
def test_a_file_that_is_no_log_says_what_was_expected(tmp_path, content, complaint):
    (tmp_path / "a.log").write_bytes(content)
    with pytest.raises(EdgevsError, match=complaint):
        Source(tmp_path / "a.log")


def test_mf4_keeps_ids_lengths_and_times(tmp_path):
    writer = can.MF4Writer(tmp_path / "a.mf4")
    for message in messages(60, fd=True):
        writer(message)
    writer.stop()
    same(read_log(tmp_path / "a.mf4")[0], [Frame.of(message, "") for message in messages(60, fd=True)])
