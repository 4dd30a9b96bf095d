import contextlib
import random
from dataclasses import astuple

import cantools
import pytest
from support.messages import decode_all, frames_of

from edgevs.simulator import bus
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.databases import load_database
from edgevs_runtime.bus.frames import EXTENDED

PLAIN = 'BO_ 16 Oil: 2 Ecu\n SG_ Temp : 0|8@1+ (0.5,-40) [0|0] "°C" X\n SG_ Level : 8|8@1- (1,0) [0|0] "" X\n'


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.dbc").write_bytes(text.encode(encoding))
    return {signal.name: signal for signal in load_database(tmp_path / "a.dbc").signals}


@pytest.mark.parametrize(
    "text",
    [
        "NS_ :\n\tCM_\n\tVAL_\n" + PLAIN,
        PLAIN + 'CM_ SG_ 99 Gone "x";\nVAL_ 16 Gone 1 "a";\nBA_ "Undefined" BO_ 77 3;\nSIG_VALTYPE_ 5 Gone : 1;\n',
        PLAIN
        + 'CM_ SG_ 16 Temp "once it was\nBO_ 16 Old: 2 Ecu\n SG_ Temp : 8|8@1+ (9,9) [0|0] \\"\\" X\nbut no more";\n',
        'CM_ "never closed\n' + PLAIN,
        PLAIN
        + 'CM_ SG_ 16 Temp "a 5" pipe";\n'
        + 'BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 X\n SG_ P : 0|1@1+ (1,0) [0|0] "" X\n',
        PLAIN.replace(" X\n", "\n").replace("(0.5,-40)", "( .5 , -4E1 )").replace("\n", "\r"),
    ],
)
def test_harmless_faults_change_no_signal(tmp_path, text):
    assert loaded(tmp_path, text) == loaded(tmp_path, PLAIN)


@pytest.mark.parametrize(
    ("encoding", "unit"), [("cp1252", "°C"), ("utf-8-sig", "°C"), ("utf-16", "°C"), ("gbk", "摄氏度")]
)
def test_units_survive_any_usual_encoding(tmp_path, encoding, unit):
    assert loaded(tmp_path, PLAIN.replace("°C", unit), encoding)["Oil.Temp"].unit == unit


def test_odd_names_and_long_ids_are_kept_and_reported_in_one_line(tmp_path, caplog):
    caplog.set_level("INFO", "edgevs")
    signals = loaded(tmp_path, PLAIN.replace("16 Oil", "70000 4WD").replace("Temp", "Öl-Temp"))
    assert signals["4WD.Öl-Temp"].layout.frame_id == 70000 | EXTENDED
    (line,) = caplog.messages
    assert "odd name (2)" in line and "long id" in line


@pytest.mark.parametrize("broken", ["Level m1 : 8|8@1- (1,0)", "Level : 8|8@1- (1,5,0)", "Level : 8|99@1- (1,0)"])
def test_a_signal_whose_meaning_is_unclear_is_left_out_aloud(tmp_path, caplog, broken):
    assert list(loaded(tmp_path, PLAIN.replace("Level : 8|8@1- (1,0)", broken))) == ["Oil.Temp"]
    assert "left out 1 definition" in caplog.text


def test_only_numeric_signals_have_values_that_are_not_available(tmp_path):
    states = 'VAL_ 16 Level 0 "Off" 1 "Low" 2 "High" 3 "Error";\nVAL_ 16 Temp 255 "SNA" 254\n "error" 0 "Cold";\n'
    signals = loaded(tmp_path, PLAIN + states)
    assert (signals["Oil.Temp"].layout.not_available, signals["Oil.Level"].layout.not_available) == ((254, 255), ())


@pytest.mark.parametrize("kind", ["kcd", "sym"])
def test_other_formats_are_known_by_content(tmp_path, kind):
    text = getattr(cantools.database.load_string(bus.dbc_text(bus.MESSAGES[1:2])), f"as_{kind}_string")()
    assert loaded(tmp_path, text)["Shaft.Torque"].layout == loaded(tmp_path, bus.dbc_text())["Shaft.Torque"].layout


def test_a_log_given_as_a_database_is_refused(tmp_path):
    with pytest.raises(EdgevsError, match="Expected a DBC"):
        loaded(tmp_path, "(1.0) can0 100#00\n")


SYM_5 = """FormatVersion=5.0 // Do not edit this line!
{ENUMS}
enum Gears(0="P", // parked
  1="R", 2="D // go")
{RECEIVE}
["Gear box"]
ID=A0h // starts with a letter
Picture=gear.bmp
DLC=8
CycleTime=20 -p
Mux=Page 0,8 Ah -m
Var="Oil temp" signed 8,12 -m -h /u:"deg C" /f:0.5 /o:-4e1 /ln:"a /f:9 b" // a comment
["Gear box"]
Mux=Other 0,8 16 -m
Var=Gear Gears 8,2
Var=Broken unsigned 8
["Gear box"]
Mux=Unclear 0,8 what
Var=Lost unsigned 8,8
[Truck]
ID=123h
Type=Extended
Var=Load float 0,32
"""
SYM_5_AS_DBC = f"""BO_ 160 Gear box: 8 Peripherals
 SG_ Page M : 7|8@0+ (1,0) [0|0] "" X
 SG_ Oil temp m10 : 15|12@0- (0.5,-40) [0|0] "deg C" X
 SG_ Gear m16 : 8|2@1+ (1,0) [0|0] "" X
BO_ {EXTENDED | 0x123} Truck: 8 Peripherals
 SG_ Load : 0|32@1+ (1,0) [0|0] "" X
SIG_VALTYPE_ {EXTENDED | 0x123} Load : 1;
VAL_ 160 Gear 0 "P" 1 "R" 2 "D // go";
BA_ "GenMsgCycleTime" BO_ 160 20;
"""


def test_a_symbol_file_of_version_5_reads_like_its_dbc_and_its_bad_lines_are_named(tmp_path, caplog):
    assert loaded(tmp_path, SYM_5_AS_DBC) == loaded(tmp_path, SYM_5)
    assert load_database(tmp_path / "a.dbc").value_tables == {"Gear box.Gear": {0: "P", 1: "R", 2: "D // go"}}
    assert "left out 3 definitions: line 16" in caplog.text


def test_symbol_files_give_the_signals_that_cantools_finds(shared):
    paths = sorted((shared / "formats/databases").rglob("*.sym"))
    assert paths
    for path in paths:
        theirs = {
            (m.frame_id, s.start, s.length, s.byte_order == "big_endian", s.scale, s.offset, *(s.multiplexer_ids or ()))
            for m in cantools.database.load_file(path, strict=False).messages
            for s in m.signals
        }
        layouts = [signal.layout for signal in load_database(path).signals]
        assert theirs == {
            (x.frame_id & ~EXTENDED, *astuple(x.bits), x.scale, x.offset, *(x.pages[0].values if x.pages else ()))
            for x in layouts
        }


@pytest.mark.parametrize("text", [SYM_5, SYM_5_AS_DBC], ids=["SYM", "DBC"])
def test_a_damaged_database_gives_signals_that_decode_or_one_line(tmp_path, text):
    chance = random.Random(0)
    for _ in range(200):
        letters = list(text)
        for _ in range(4):
            letters[chance.randrange(len(letters))] = chance.choice([*'0-,"=h( \n', "", "99999999999999999999", "e999"])
        with contextlib.suppress(EdgevsError):
            layouts = [signal.layout for signal in loaded(tmp_path, "".join(letters)).values()]
            decode_all(layouts, frames_of((160, b"\x0a" * 8), (160, b"\x10" * 8)))


def symbols(tmp_path, *lines):
    return list(loaded(tmp_path, "\n".join(["FormatVersion=6.0", "{SENDRECEIVE}", "[M]", *lines])).values())


def values_of_a(signals, *payloads):
    layouts = [signal.layout for signal in signals if signal.name == "M.a"]
    return [value for *_, value in decode_all(layouts, frames_of(*[(1, data) for data in payloads]))[0]]


def test_a_symbols_multiplexer_holds_for_its_whole_block(tmp_path):
    signals = symbols(tmp_path, "ID=1h", "Var=a unsigned 8,8", "Mux=One 0,8 1", "[M]", "Mux=Two 0,8 2")
    assert values_of_a(signals, b"\1\5", b"\2\6") == [5]


def test_all_multiplexers_of_a_symbols_block_must_hold(tmp_path):
    signals = symbols(tmp_path, "ID=1h", "Mux=Reply 0,8 1", "Mux=Index 8,8 2", "Var=a unsigned 16,8")
    assert values_of_a(signals, b"\1\2\5", b"\0\2\6", b"\1\0\7") == [5]


@pytest.mark.parametrize(("kind", "frame_id"), [("Type=Standard", 1), ("", EXTENDED | 1)])
def test_a_symbols_type_counts_for_more_than_the_digits_of_its_id(tmp_path, kind, frame_id):
    assert symbols(tmp_path, "ID=00000001h", kind, "Var=a unsigned 0,8")[0].layout.frame_id == frame_id
