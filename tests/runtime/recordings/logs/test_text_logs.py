import pytest
from support import read_log
from support.text_logs import START, STYLES, printed, some_frames

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import Damage
from edgevs_runtime.bus.frames import ERROR, EXTENDED, REMOTE, SECOND, Frame, batched
from edgevs_runtime.recordings import logs
from edgevs_runtime.recordings.logs import clocks


def read_text(tmp_path, text):
    (tmp_path / "a").write_text(text)
    return read_log(tmp_path / "a")


def from_the_first(frames):
    return [(frame.time - frames[0].time, frame.id, frame.data) for frame in frames]


@pytest.mark.parametrize("count", [12, 600], ids=["line by line", "in bulk"])
@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_frames_that_were_printed(tmp_path, style, count):
    name, header, line = STYLES[style]
    frames, damage = read_text(tmp_path, printed(some_frames(count), header, line))
    assert from_the_first(frames) == from_the_first(some_frames(count))
    assert name == logs.recognise(tmp_path / "a")[0].NAME
    assert not damage.count


@pytest.mark.parametrize("style", STYLES)
def test_a_line_that_is_cut_anywhere_gives_no_wrong_id_time_or_byte(tmp_path, style):
    expected = from_the_first(some_frames(13))
    whole = printed(some_frames(13), *STYLES[style][1:])
    for cut in range(1, len(whole.splitlines()[-1]), 2):
        *frames, last = from_the_first(read_text(tmp_path, whole[:-cut])[0])
        true = expected[len(frames)]
        assert frames == expected[: len(frames)] and len(frames) >= 11
        assert last[:2] == true[:2] and true[2].startswith(last[2]), whole[:-cut].splitlines()[-1]


@pytest.mark.parametrize("style", ["BUSMASTER", "CLX000", "CLX000, seconds only", "CLX000, all fields", "CSV of lists"])
def test_a_log_with_a_date_has_unix_times(tmp_path, style):
    assert read_text(tmp_path, printed(some_frames(12), *STYLES[style][1:]))[0][0].time == START * SECOND


@pytest.mark.parametrize(
    "text",
    [
        "Chn Identifier Flg\n 0 0123  R  2  1.0 R\n 0 0123 X  1  0A  1.1 R\n 0  00000000  ErrorFrame  1.2 R\n",
        "time (s),id,ide,rtr,err,dlc,data\n1.0,0x123,F,T,F,2,\n1.1,0x123,T,F,F,1,0A\n1.2,0x0,F,F,T,0,\n",
        "time (s),id,type,dlc,data\n1.0,0x123,Remote,2,\n1.1,0x123,Ext. data,1,0A\n1.2,0x0,Error,0,\n",
    ],
)
def test_remote_extended_and_error_frames_are_flagged(tmp_path, text):
    found = [(frame.id, frame.data) for frame in read_text(tmp_path, text)[0]]
    assert found == [(0x123 | REMOTE, b""), (0x123 | EXTENDED, b"\n"), (ERROR, b"")]


@pytest.mark.parametrize(("column", "stated"), [("dlc", "9"), ("dlc", "12"), ("len", "12"), ("len", "c")])
def test_a_can_fd_length_may_be_a_code_or_a_count(tmp_path, column, stated):
    frames, _ = read_text(tmp_path, f"time (s),id,{column},data\n1.0,0x123,{stated},{'ab' * 12}\n")
    assert frames[0].data == b"\xab" * 12


def test_columns_of_bytes_go_by_their_numbers_and_a_lost_one_shifts_nothing(tmp_path):
    assert read_text(tmp_path, "d2,d1,d0,dlc,id,time (s)\n0C,0B,0A,3,0x1,1.5\n")[0][0].data == b"\x0a\x0b\x0c"
    frames, damage = read_text(
        tmp_path, "time (s),id,dlc,d0,d1,d3\n" + "1.5,0x1,2,0A,0B,\n" * 5 + "1.6,0x1,3,0A,0B,0D\n"
    )
    assert len(frames) == 5 and damage.count == 1


def test_savvycan_times_may_be_unix_milliseconds(tmp_path):
    _, header, line = STYLES["SavvyCAN"]
    frames, damage = read_text(tmp_path, printed(some_frames(50, 1), header, line.replace("{us}", "{unix_ms}")))
    assert [frame.time for frame in frames] == [frame.time for frame in some_frames(50, 1)]
    assert "taken to be milliseconds" in damage.remarks[0]


def test_times_that_a_spreadsheet_rounded_are_refused(tmp_path):
    _, header, line = STYLES["SavvyCAN"]
    with pytest.raises(EdgevsError, match=r"such as '1\.71E\+15'"):
        read_text(tmp_path, printed(some_frames(50), header, line.replace("{us}", "{us:.2E}")))


def test_busmaster_relative_times_are_added_up(tmp_path):
    text = "***BUSMASTER Ver 3***\n***RELATIVE MODE***\n" + "00:00:00:0105 Rx 1 0x100 s 1 01\n" * 3
    assert [frame.time for frame in read_text(tmp_path, text)[0]] == [10_500, 21_000, 31_500]


def test_a_frame_that_is_late_across_a_wrap_does_not_add_a_minute(tmp_path):
    times = ["59,990", "00,001", "59,999", "00,002", "40,000", "10,000"]
    text = "Time   ID     DLC Data   Comment\n" + "".join(f"{time} 100 1 01\n" for time in times)
    assert [f.time // 1000 for f in read_text(tmp_path, text)[0]] == [59_990, 60_001, 59_999, 60_002, 100_000, 130_000]


def test_an_asc_name_without_its_id_is_skipped_and_explained(tmp_path):
    frames, damage = read_text(tmp_path, "base hex\n" + "1.0 1 123 Rx d 1 01\n1.0 1 ACC Rx d 1 01\n" * 20)
    assert [frame.id for frame in frames] == [0x123] * 20
    assert damage.count == 20 and "numeric ids" in damage.remarks[0]


@pytest.mark.parametrize(
    ("header", "row", "complaint", "mended"),
    [
        (
            "time (s),id,dlc,data",
            "{n}.0,256,1,AB",
            r"ids may be hex or decimal. Name the column 'id \(hex\)'",
            "id (dec)",
        ),
        ("stamp,time,id,dlc,data", "x,{n},0x100,1,AB", r"no unit. Name the column 'time \(ms\)'", "time (s)"),
        ("time (s),id,dlc,d0,d1", "{n}.0,0x100,1,17,0", "bytes may be hex or decimal", "d0 (dec)"),
    ],
)
def test_what_a_csv_cannot_show_is_asked_for_and_its_header_can_say(tmp_path, header, row, complaint, mended):
    rows = "".join(row.format(n=n) + "\n" for n in range(1, 9))
    with pytest.raises(EdgevsError, match=complaint):
        read_text(tmp_path, f"{header}\n{rows}")
    frames, damage = read_text(tmp_path, header.replace(mended.split()[0], mended) + "\n" + rows)
    assert frames[-1][::2] == (8 * SECOND, 0x100) and frames[-1].data in (b"\xab", bytes([17]))
    assert not damage.remarks


def test_guesses_about_a_csv_are_said(tmp_path):
    _, damage = read_text(tmp_path, "time,id,dlc,data\n" + "".join(f"{n}.5,1024,1,AB\n" for n in range(8)))
    assert ["seconds" in damage.remarks[0], "decimal" in damage.remarks[1]] == [True, True]


def test_savvycan_times_that_can_only_be_milliseconds_are_taken_as_that(tmp_path):
    _, header, line = STYLES["SavvyCAN"]
    frames, damage = read_text(tmp_path, printed(some_frames(300, 3), header, line.replace("{us}", "{millis}")))
    assert from_the_first(frames) == from_the_first(some_frames(300, 3)) and "milliseconds" in damage.remarks[0]
    header = header.replace("Stamp", "Stamp (ms)")
    frames, _ = read_text(tmp_path, printed(some_frames(300, 3), header, line.replace("{us}", "{millis}")))
    assert from_the_first(frames) == from_the_first(some_frames(300, 3))


@pytest.mark.parametrize("text", ["ID,Data Bytes\n000001AB,01 FF 00 10\n", "Time ID DLC Data Comment\n    1AB 1 01\n"])
def test_a_log_without_times_says_that_it_has_no_clock(tmp_path, text):
    assert read_text(tmp_path, text)[0][0].id == 0x1AB
    assert not logs.has_clock(*logs.recognise(tmp_path / "a"))


def test_a_burst_at_the_start_does_not_make_savvycans_microseconds_milliseconds(tmp_path):
    times = [*range(600), *range(1000, 2_000_000, 1000)]
    rows = "".join(f"{time},1A0,false,0,1,0A\n" for time in times)
    frames, _ = read_text(tmp_path, "Time Stamp,ID,Extended,Bus,LEN,D1,D2\n" + rows)
    assert [frame.time for frame in frames] == times


@pytest.mark.parametrize("repeats", [1, 20])
def test_hex_ids_that_a_spreadsheet_took_for_numbers_are_recovered_where_only_one_fits(tmp_path, repeats):
    ids = {"2.00E+06": 0x2E6, "1.00E+00": 0x1E0, "7000000": 0x7E6, "3000000": 0x3E6, "1E5": 0x1E5, "200": 0x200}
    lost = ["0.00E+00,FALSE", "1.80E+06,TRUE", "2.00E+06,TRUE"]
    cells = ["1234567,FALSE", *(f"{written},FALSE" for written in ids), *lost] * repeats
    rows = "".join(f"{5_000_000 + 1000 * n},{cell},0,1,A\n" for n, cell in enumerate(cells))
    frames, damage = read_text(tmp_path, "Time Stamp,ID,Extended,Bus,LEN,D1,D2\n" + rows)
    assert [frame.id for frame in frames] == [EXTENDED | 0x1234567, *ids.values()] * repeats
    assert damage.count == 3 * repeats


@pytest.mark.parametrize(
    ("prefix", "frame_id", "data"),
    [
        ("CAN_DataFrame.", "291", "[16  3  0]"),
        ("CAN_DataFrame.CAN_DataFrame.", "291", '"[16, 3, 0]"'),
        ("CAN1.CAN_DataFrame.", "123", "10 03 00"),
    ],
)
def test_frames_that_were_exported_from_an_mf4(tmp_path, prefix, frame_id, data):
    header = ",".join(
        ["timestamps", *(prefix + name for name in ("BusChannel", "ID", "IDE", "DataLength", "DataBytes"))]
    )
    frames, _ = read_text(tmp_path, header + "".join(f"\n{n}.5,2,{frame_id},0,2,{data}" for n in range(12)) + "\n")
    assert frames == [Frame(n * SECOND + 500_000, "2", 0x123, b"\x10\3") for n in range(12)]


def test_the_flags_of_carbus_mark_extended_and_remote_frames(tmp_path):
    rows = [f"01,000000\t1\t0000000{flags}\t123\t1\t0A\t00000000\r" for flags in (4, 5, 6)]
    frames, _ = read_text(tmp_path, "@ TEXT @ 3 @ 64 @\r" + "".join(rows))
    assert [frame.id for frame in frames] == [0x123, 0x123 | EXTENDED, 0x123 | REMOTE]


@pytest.mark.parametrize("batch", [1, 7, 1000])
@pytest.mark.parametrize("strays", [{}, {30: 0}, {30: 0, 32: 1.85, 33: 20}, {96: 0, 103: 59, 104: 30, 105: 30}])
def test_stray_stamps_add_no_minute(batch, strays):
    true = [50 + n / 10 for n in range(150)] + [100, 130, 131]
    stamps = [Frame(round(strays.get(n, time % 60) * SECOND), "", 1, b"") for n, time in enumerate(true)]
    damage = Damage()
    batches = clocks.unwrapped(clocks.without_strays(batched(stamps, batch), clocks.MINUTE, damage), clocks.MINUTE)
    found = [time / SECOND for frames in batches for time in frames.time]
    assert found == pytest.approx(true, abs=0.31 if strays else 0)
    assert [remark.split()[0] for remark in damage.remarks] == [str(len(strays))] * bool(strays)


def test_times_whose_thousands_a_spreadsheet_set_off_are_refused(tmp_path):
    rows = "".join(f'"{time:,}",1A0,false,0,1,0A\n' for time in range(7, 2000, 50))
    with pytest.raises(EdgevsError, match="holds no times that we can read"):
        read_text(tmp_path, "Time Stamp,ID,Extended,Bus,LEN,D1,D2\n" + rows)
