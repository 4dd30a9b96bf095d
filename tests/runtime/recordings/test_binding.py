from dataclasses import replace

import pytest

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.manifest import Accuracy, Graph, Input, Interval, Linear, Manifest, Output, Sensor
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.recordings.binding import on_the_bus
from edgevs_runtime.recordings.tables.naming import unit_in
from edgevs_runtime.ticks.derived import operands_of
from edgevs_runtime.ticks.history import Limits, Window

DBC = """
BO_ 1 Wheels: 8 X
 SG_ Speed : 0|16@1+ (0.01,0) [0|0] "km/h" X
 SG_ WheelFL : 16|16@1+ (0.01,0) [0|0] "km/h" X
 SG_ Temp : 32|8@1+ (1,0) [0|0] "degC" X
BO_ 2 Oil: 8 X
 SG_ Temp : 0|8@1+ (1,0) [0|0] "degC" X
 SG_ Oil_Pressure : 8|8@1+ (0.1,0) [0|0] "bar" X
 SG_ Flag : 16|1@1+ (1,0) [0|0] "" X
 SG_ Torque : 24|8@1+ (1,0) [0|0] "Nm" X
BO_ 2364540158 EEC1: 8 X
 SG_ EngineSpeed : 24|16@1+ (0.125,0) [0|0] "rpm" X
BA_DEF_ BO_ "GenMsgCycleTime" INT 0 65535;
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";
BA_DEF_DEF_ "GenMsgCycleTime" 0;
BA_DEF_DEF_ "VFrameFormat" "StandardCAN";
BA_ "GenMsgCycleTime" BO_ 2 2000;
BA_ "VFrameFormat" BO_ 2364540158 3;
VAL_ 2 Flag 0 "Shut" 1 "Open" ;
"""


@pytest.fixture
def bind(tmp_path):
    def bound(*columns, sensor="y", mapping=None, formulas=None, classes=None):
        limits, window = Limits(0, 20, 10), Window(1)
        inputs = {name: Input(Signal(name, unit_in(name)), limits) for name in (*columns, "only in the baseline")}
        for name, formula in (formulas or {}).items():
            inputs |= {operand: Input(Signal(operand, unit_in(operand)), limits) for operand in operands_of(formula)}
            inputs[name] = Input(Signal(name), limits, formula)
        linear = Linear(list(inputs), [[1.0] * window.features] * len(inputs), 0)
        entry = Sensor(Signal(sensor, unit_in(sensor)), limits, 0, 0, list(columns), Accuracy(1, 1, 0, 1, 1, 1), linear)
        graph = Graph("y.onnx", 0, list(columns), [Output(sensor, 1, Interval([0], [1], [1] * len(columns), [1]))])
        (tmp_path / "car.dbc").write_text(DBC)
        manifest = Manifest(100_000, 0, window, 0.9, {sensor: replace(entry, classes=classes)}, inputs, [graph], {})
        return on_the_bus(manifest, tmp_path / "car.dbc", mapping or {})

    return bound


@pytest.mark.parametrize(
    ("column", "place"),
    [
        ("Wheels.Speed", (1, 0)),
        ("speed [kph]", (1, 0)),
        ("speed_kmh", (1, 0)),
        ("CAN1.Oil.Temp [Â°C]", (2, 0)),
        ("Wheels::Temp", (1, 32)),
        ("Oil pressure (Bar)", (2, 8)),
        ("Oil_Pressure\\CAN-Monitoring:1", (2, 8)),
        ("Wheel (FL)", (1, 16)),
        ("EEC1@00.EngineSpeed", (0x8CF00400, 24)),
    ],
)
def test_a_column_finds_its_signal_by_name(bind, column, place):
    manifest = bind(column)
    layout = manifest.inputs[column].signal.layout
    assert (layout.frame_id, layout.bits.start) == place
    assert list(manifest.inputs) == [column] and {1, 2} <= set(manifest.vehicle_ids)


@pytest.mark.parametrize(
    ("columns", "mapping", "cause"),
    [
        (["a", "Speed", "b"], {}, "2 inputs, 'a', 'b'"),
        (["Speed [m/s]"], {}, "is in m/s and Wheels.Speed in km/h"),
        (["v_mph"], {"v_mph": "Speed"}, "is in mph"),
        (["Temp [°F]"], {"Temp": "Oil.Temp"}, "is in °F"),
        (["Temp"], {}, "may be Wheels.Temp, Oil.Temp"),
        (["EngineSpeed"], {}, "--map 'EngineSpeed=EEC1@00.EngineSpeed'"),
        (["Speed", "v"], {"v": "Speed"}, "would both be read from Wheels.Speed"),
        (["v"], {"v": "Sped"}, "Did you mean Wheels.Speed"),
        (["Speed"], {"w": "Speed"}, "no column 'w'"),
    ],
)
def test_what_does_not_fit_is_refused(bind, columns, mapping, cause):
    with pytest.raises(EdgevsError, match=cause):
        bind(*columns, mapping=mapping)


def test_a_slow_message_gets_time_before_it_is_stale(bind):
    inputs = bind("Oil.Temp", "Speed").inputs
    assert (inputs["Oil.Temp"].limits.max_age, inputs["Speed"].limits.max_age) == (200, 30)


def test_a_sensor_is_bound_only_where_it_fits(bind, caplog):
    assert bind("Speed", sensor="Torque [Nm]").sensors["Torque [Nm]"].signal.layout.bits.start == 24
    assert bind("Speed", sensor="Torque", mapping={"Torque": "none"}).sensors["Torque"].signal.layout is None
    assert bind("Speed", sensor="Torque [lbft]").sensors["Torque [lbft]"].signal.layout is None
    assert "is in lbft" in caplog.text


def test_a_signal_too_small_for_the_values_of_training_is_pointed_out(bind, caplog):
    bind("Flag")
    assert "Oil.Flag cannot carry" in caplog.text


def test_a_derived_input_is_bound_by_its_operands_even_if_the_bus_has_a_namesake(bind):
    bound = bind("Torque", formulas={"Torque": "`speed [kph]` ** 2", "only in the baseline": "Absent + 1"})
    assert {name: entry.formula for name, entry in bound.inputs.items()} == {
        "Torque": "`speed [kph]` ** 2",
        "speed [kph]": "",
    }
    assert (bound.inputs["Torque"].signal.layout, bound.inputs["speed [kph]"].signal.layout.frame_id) == (None, 1)
    with pytest.raises(EdgevsError, match="no signal has the name of 1 input, 'Absent'"):
        bind("Heat", formulas={"Heat": "Absent ** 2"})


def test_classes_get_their_names_from_the_database(bind):
    bound = bind("Speed", sensor="Flag", classes=Classes([0, 1], ["", ""]))
    assert bound.sensors["Flag"].classes.names == ["Shut", "Open"]
