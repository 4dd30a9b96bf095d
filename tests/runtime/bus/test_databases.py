import cantools
import pytest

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
