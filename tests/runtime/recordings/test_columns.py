import pandas as pd
import pytest

import edgevs
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.signals import Signal, find_signal


def decoded(tmp_path, *headers):
    (tmp_path / "in").mkdir()
    for number, header in enumerate(headers):
        rows = "".join(f"{row}" + f",{number}" * header.count(",") + f",{number}\n" for row in range(5))
        (tmp_path / "in" / f"{number}.csv").write_text(f"time,{header}\n{rows}", "utf-8")
    edgevs.decode(tmp_path / "in", out=tmp_path / "out.csv")
    return pd.read_csv(tmp_path / "out.csv")


@pytest.mark.parametrize(
    "other",
    ["Oil Temp [Â°C]", "Oil Temp [\ufffdC]", "Oil Temp[°C]", "Oil  Temp [℃]", "oil_temp (degC)", "Oil Temp [ºC]"],
)
def test_one_column_spelt_in_two_ways_is_one_signal(tmp_path, other):
    table = decoded(tmp_path, other, "Oil Temp [°C]", "Oil Temp [°C]")
    assert list(table) == ["time", "Oil Temp [°C]"] and table.iloc[::5, 1].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "headers", [("T [°C]", "T [°F]"), ("P [mW]", "P [MW]"), ("Vx", "vx"), ("Speed,speed", "SPEED"), ("a+", "a-")]
)
def test_different_columns_stay_apart(tmp_path, headers):
    assert list(decoded(tmp_path, *headers))[1:] == ",".join(headers).split(",")


def test_one_name_in_two_units_is_pointed_out(tmp_path, caplog):
    for name, unit in (("a", "km/h"), ("b", "kph"), ("c", "mph")):
        (tmp_path / f"{name}.csv").write_text(f"time,v\ns,{unit}\n" + "".join(f"{n},1\n" for n in range(9)))
    edgevs.inspect(tmp_path)
    assert [record.message.split(": ")[1][:38] for record in caplog.records] == [
        "'v' is in mph here, and in km/h in an "
    ]


def test_a_name_needs_neither_case_nor_unit_where_it_is_unique():
    names = ["Battery Temperature [Â°C]", "max. Battery Temperature [°C]", "v [km/h]", "v [m/s]", "nmot\\ETKC:1"]
    signals = [Signal(name) for name in names]
    for typed, place in {"battery temperature": 0, "Battery Temperature [°C]": 0, "v (kph)": 2, "nmot": 4}.items():
        assert find_signal(typed, signals, "t").name == names[place]
    for typed, cause in {"v": "ambiguous", "v [mph]": "no signal", "temperature": "no signal"}.items():
        with pytest.raises(EdgevsError, match=cause):
            find_signal(typed, signals, "t")
