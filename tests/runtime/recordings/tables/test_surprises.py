"""Tables whose later rows, or whose other columns, are not as the first suggest."""

import nptdms
import numpy as np
import pandas as pd
import pytest

import edgevs


@pytest.fixture
def decoded(tmp_path):
    def decode(*lines):
        (tmp_path / "t.csv").write_text("\n".join(lines) + "\n", "utf-8")
        edgevs.decode(tmp_path / "t.csv", out=tmp_path / "o.csv")
        return pd.read_csv(tmp_path / "o.csv")

    return decode


@pytest.mark.parametrize("separator", ";\t")
@pytest.mark.parametrize(("cell", "value"), [("12,625", 12.625), ("12,5", 12.5), ("12.625", 12.625)])
def test_the_decimal_mark_may_first_show_after_a_long_standstill(decoded, caplog, separator, cell, value):
    rows = (f"{100 * n}{separator}{0 if n < 6000 else cell}" for n in range(6010))
    assert decoded(f"time [ms]{separator}a", *rows)["a"].iloc[-1] == value
    assert "unreadable" not in caplog.text


def test_a_late_comma_after_whole_hundreds_is_for_thousands(decoded):
    assert decoded("time [ms]\ta", *(f"{100 * n}\t{n // 6:,}" for n in range(6030)))["a"].iloc[-1] == 1004


def test_a_column_may_have_another_decimal_mark_than_the_rest(decoded):
    table = decoded("time;a;b", *(f"{n / 10};{n / 4};{n},125" for n in range(20)))
    assert table["b"].tolist() == [n + 0.125 for n in range(20)]


@pytest.mark.parametrize(("least", "is_said"), [("9,125", True), ("950", False), ("1,250.5", False)])
def test_a_mark_that_only_other_columns_show_to_be_for_thousands_is_pointed_out(decoded, caplog, least, is_said):
    table = decoded("time;a", f"0.0;{least}", *(f"{n / 10};{n},125" for n in range(1, 20)))
    assert table["a"].iloc[-1] == 19_125 and ("in 'a' as 9125" in caplog.text) == is_said


@pytest.mark.parametrize("names", ["time,b,a", "time,c,d", '"time","c","d"'])
def test_the_rows_under_another_header_are_not_taken_for_the_first_ones_signals(decoded, caplog, names):
    def rows(start, cells):
        return (f"{(start + n) / 10},{cells}" for n in range(100))

    table = decoded("time,a,b", *rows(0, "1,2"), names, *rows(100, "3,4"), "time,a,b", *rows(200, "1,2"))
    assert set(table["a"]) == {1} and table["time"].iloc[-1] == 29.9
    assert "skipped 102 rows, the first at line 102, where another table begins" in caplog.text


@pytest.mark.parametrize("part", [lambda n: f"{5 * n:02}", lambda n: f"{50 * n}", lambda n: f"{50 * n:03}"])
def test_the_part_of_a_second_may_follow_a_colon(decoded, part):
    table = decoded("time,a", *(f"10:00:{n // 20:02}:{part(n % 20)},{n}" for n in range(60)))
    assert table["time"].tolist() == pytest.approx([36_000 + n / 20 for n in range(60)])


def test_a_twelve_hour_clock_without_am_or_pm_runs_on_at_one(decoded):
    stamps = pd.date_range("2024-01-01 12:59:50", periods=20, freq="s").strftime("%I:%M:%S")
    assert set(decoded("time,a", *(f"{stamp},1" for stamp in stamps))["time"].diff()[1:]) == {1}


def test_a_table_whose_numbers_all_carry_units_is_refused_for_that(decoded):
    with pytest.raises(edgevs.EdgevsError, match=r"'a' \(line 2 \('0 V'\)\).*units in the header"):
        decoded("time,a", *(f"{n / 10},{n} V" for n in range(20)))


def test_a_series_is_refused_by_its_name(tmp_path):
    with pytest.raises(edgevs.EdgevsError, match="type Series"):
        edgevs.decode(pd.Series([1.0, 2.0]), out=tmp_path / "o.csv")


@pytest.mark.parametrize("separator", ", \t")
def test_the_row_names_that_r_writes_do_not_shift_the_columns(decoded, separator):
    lines = ['"time","a"', *(f'"{n + 1}",{n / 10},{n % 7}' for n in range(20))]
    table = decoded(*(line.replace(",", separator) for line in lines))
    assert table[["time", "a"]].to_numpy().tolist() == [[n / 10, n % 7] for n in range(20)]


def test_any_other_header_with_a_name_too_few_is_pointed_out(decoded, caplog):
    decoded("time,a", *(f"{n / 10},{n % 7},{n % 3}" for n in range(20)))
    assert "a name too few" in caplog.text


@pytest.mark.parametrize(("unit", "step"), [("ms", 250.0), ("seconds", 0.25)])
def test_a_waveforms_step_is_in_the_unit_of_its_axis(tmp_path, unit, step):
    properties = {"wf_increment": step, "wf_start_offset": 4 * step, "wf_xunit_string": unit}
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("rig", "a", np.array([3.0, 1, 2]), properties)])
    edgevs.decode(tmp_path / "a.tdms", out=tmp_path / "o.csv")
    assert pd.read_csv(tmp_path / "o.csv")["time"].tolist() == [1, 1.25, 1.5]


SIDES = ["Front.Left", "Front.Right", "Rear.Left", "Rear.Right"]
MERGED = {
    "the clock above": ("Time [ms],Motor,,Battery,", ",Speed,Torque,Voltage,Current"),
    "the clock below": (",Motor,,Battery,", "Time [ms],Speed,Torque,Voltage,Current"),
    "one group": ("Time [ms],Rig,,,", ",Speed,Torque,Voltage,Current"),
    "a name above": ("Time [ms],Speed,Drive,,Current", ",,Torque,Voltage,"),
    "units below": ("Time,Motor,,Battery,", ",Speed,Torque,Voltage,Current", "ms,rpm,Nm,V,A"),
    "namesakes": ("Time,Front,,Rear,", "[ms],Left,Right,Left,Right"),
    "namesakes in repeated groups": ("Time [ms],Front,Front,Rear,Rear", ",Left,Right,Left,Right"),
}


@pytest.mark.parametrize("layout", MERGED)
def test_a_header_with_merged_cells_keeps_all_its_names(decoded, layout):
    table = decoded(*MERGED[layout], *(f"{100 * n},1,2,3,{n % 4}" for n in range(20)))
    assert list(table)[1:] == (SIDES if "namesakes" in layout else ["Speed", "Torque", "Voltage", "Current"])
    assert table.iloc[-1].tolist() == [1.9, 1, 2, 3, 3]


@pytest.mark.parametrize(
    "header",
    [("Driver,Kim,,", ",x,y,z"), ("Run seven,,,", ",x,y,z"), ("t,x,y,z", "s,V,A,Nm"), ("t,x,y,z", "s,mV,mV,kg")],
)
def test_a_setting_a_title_or_units_are_no_merged_cells(decoded, header):
    table = decoded(*header, *(f"{n / 10},1,2,{n % 4}" for n in range(20)))
    assert list(table) == ["time", "x", "y", "z"] and table["time"].iloc[-1] == 1.9
