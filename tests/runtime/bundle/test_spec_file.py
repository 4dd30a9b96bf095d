import msgspec
import numpy as np
import pytest

from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bundle.spec import Ignored, Requirement, SensorSpec, Spec, resolve_spec
from edgevs_runtime.bundle.spec_file import parse_spec, read_spec
from edgevs_runtime.bundle.truth import clean_truth, is_about
from edgevs_runtime.bus.signals import Signal

WHOLE = """version = 1

[derived]  # a comment with "quotes" and [brackets]
Heat = "lowpass(Current ** 2, 400)"
Rise = "`Coolant out [°C]` - first(`Coolant out [°C]`) + Heat"

[sensor."MotorTemp"]
include = ["Heat"]
valid = [-30, 250]
ignore = [{ drive = "run07", from = 120, to = 640 }]
lag = 2.5
bounds = [-40, inf]
require = [
  { within = 2, share = 0.99 },
  { error_at_least = -5, when = "MotorTemp > 100" },
  { ok = 0.95 },
]

[sensor.Gearbox.Gear]
kind = "class"
[[sensor.Gearbox.Gear.require]]
within = 0
"""
SIGNALS = [
    Signal("Winding.MotorTemp", message="Winding"),
    Signal("Gearbox.Gear", message="Gearbox"),
    Signal("Inverter.Current", message="Inverter"),
    Signal("Coolant out [°C]"),
]


def resolved(text):
    return resolve_spec(parse_spec(text, "s.toml"), SIGNALS, SIGNALS, "car.dbc")


def test_a_whole_spec_is_read_with_full_names_and_survives_being_stored(tmp_path):
    (tmp_path / "s.toml").write_text(WHOLE, "utf-8-sig", newline="\r\n")
    spec = resolve_spec(read_spec(tmp_path / "s.toml"), SIGNALS, SIGNALS, "car.dbc")
    motor = spec.of("Winding.MotorTemp")
    assert motor.require == (
        Requirement("within", 2, 0.99, "", 14),
        Requirement("error_at_least", -5, 1, "MotorTemp > 100", 15),
        Requirement("ok", 0, 0.95, "", 16),
    )
    assert (motor.valid, motor.lag, motor.ignore) == ((-30, 250), 2.5, (Ignored("run07", 120, 640, 10),))
    assert spec.of("Gearbox.Gear").require == (Requirement("within", 0, line=21),)
    assert spec.tree("Rise").names == ["Coolant out [°C]", "Inverter.Current"]
    assert msgspec.json.decode(msgspec.json.encode(spec), type=Spec) == spec


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("version = 1", "version = 2", "line 1: this edgevs reads version 1"),
        ("[derived]", "[derivd]", "line 3: .*Did you mean derived"),
        ("lowpass(", "lowpas(", "line 4: Heat: .*Did you mean lowpass"),
        ("Current **", "Curent **", "line 4: Heat: .*Did you mean Inverter.Current"),
        ("Current **", "Rise **", "line 4: Heat: it goes in a circle"),
        ("+ Heat", "+ Haet", "line 5: Rise: .*Did you mean Heat"),
        ('"MotorTemp"]', '"MotorTmp"]', "line 7: .*Did you mean Winding.MotorTemp"),
        ("[-30, 250]", "[250, -30]", "line 9: valid: 250 is not below -30"),
        ("[-30, 250]", "[-30, 250", "line 10: it is not TOML"),
        ("to = 640", "to = 64", "line 10: ignore: to = 64 is not after"),
        ("lag = 2.5", "lag = nan", "line 11: lag: nan is not a finite number"),
        ("lag = 2.5", "lag = 1979-05-27 07:32:00", "line 11: lag: "),
        ("within = 2,", "witin = 2,", "line 14: .*Did you mean within"),
        ("0.99", "99", "line 14: share: 99 is no share"),
        ("MotorTemp > 100", "MotorTemp = 100", "line 15: when: .*Write =="),
        ('"class"', '"classes"', "line 20: kind: .*Did you mean class"),
        ("Gearbox.Gear", "Winding.MotorTemp", "line 19: .*line 7 already"),
    ],
)
def test_an_error_names_its_line_its_cause_and_the_nearest_name(old, new, said):
    with pytest.raises(EdgevsError, match=f"s.toml, {said}"):
        resolved(WHOLE.replace(old, new))


def test_all_errors_are_named_at_once():
    with pytest.raises(EdgevsError, match=r"line 9: .*\n.*line 11: "):
        resolved(WHOLE.replace("valid", "vaild").replace("2.5", "-1"))


def test_a_damaged_spec_is_read_or_refused_but_never_crashes():
    random, refused = np.random.default_rng(0), 0
    pieces = ["[", "]", "{", "}", '"', "'", "=", ",", ".", "\n", "`", "(", "-", "1e999", "true", "[[", "9" * 400, ""]
    for _ in range(600):
        place = random.integers(len(WHOLE))
        try:
            resolved(WHOLE[:place] + random.choice(pieces) + WHOLE[place + random.integers(6) :])
        except EdgevsError:
            refused += 1
    assert 300 < refused < 600


def test_derived_signals_that_double_each_other_are_refused_quickly():
    lines = ['d0 = "Current"', *(f'd{n} = "d{n - 1} + d{n - 1}"' for n in range(1, 60))]
    with pytest.raises(EdgevsError, match="limit of 200"):
        parse_spec("\n".join(["[derived]", *lines]))


def test_the_truth_is_what_is_valid_and_not_ignored_moved_by_the_lag():
    ticks = np.array([100, 101, 102, 103, 104, 105, 106, 200, 201])
    own = SensorSpec(valid=(0, 9), ignore=(Ignored("run07", 2, 2.5), Ignored("run08")), lag=0.5)
    truth = clean_truth(np.array([0, 1, -40, 9, 4, 5, 6, 7, 8.0]), ticks, 500_000, own, ["logs/run07.csv.gz"])
    np.testing.assert_array_equal(truth, [1, np.nan, 9, np.nan, np.nan, 6, np.nan, 8, np.nan])


def test_a_drive_is_named_with_or_without_its_folder_and_endings():
    fits = [is_about(Ignored(name), ["a/run07.csv.gz"]) for name in ("run07", "run07.csv", "a/run07", "run*", "run0")]
    assert fits == [True, True, True, True, False]
