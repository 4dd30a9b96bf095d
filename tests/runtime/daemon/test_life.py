"""Corrections and parking in the daemon, on a clock that the test drives."""

import math

import pytest
from support import reseal
from support.live import QUICK, Rig
from support.stateful import car_bundle

import edgevs
from edgevs_runtime.bundle.manifest import Correction, Parking, Recovery
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.daemon import config, loop, state_keeping

TEMPERATURE, HOT, HOUR = "Winding.MotorTemp", 170, 3600
AFTER_AN_HOUR = 20 + (HOT - 20) / math.e


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return car_bundle(
        tmp_path_factory.mktemp("life") / "bundle",
        memory=QUICK,
        correction=Correction(0, 5, 10_000),
        recovery=Recovery(blind=60, grows=300, fades=300, young_above=15),
        parking=Parking(settles=10 * HOUR, rest=20, offs=[300], half_widths=[1]),
    )


def heated(rig):
    rig.run(5, 0.1)
    rig.daemon._pipeline.correct(TEMPERATURE, HOT)
    rig.run(0.5, 0.1)
    return rig


def test_a_client_corrects_a_sensor_and_what_is_refused_is_counted(bundle, tmp_path, caplog):
    rig = Rig(bundle, [TEMPERATURE], control=config.Control(socket=str(tmp_path / "s")))
    client = edgevs.Client(tmp_path / "s")
    rig.run(3, 0.1)
    rig.ask(lambda: client.correct("MotorTemp", HOT))
    for sensor, value, reason in [
        ("MotorTemp", math.nan, "not a finite number"),
        ("MotorTemp", 900, "far outside"),
        ("MotorTmp", 50, "Did you mean"),
        ("Torque", 50, "not being served"),
    ]:
        with pytest.raises(edgevs.EdgevsError, match=reason):
            rig.ask(lambda sensor=sensor, value=value: client.correct(sensor, value))
    assert rig.run(0.3, 0.1)[0].value == pytest.approx(HOT, abs=0.2)
    assert "1 correction taken, 4 refused" in rig.daemon.counts.summary() and caplog.text.count("is refused") == 1
    rig.daemon.close()


def test_a_sensor_that_is_to_be_corrected_is_served_and_follows_the_bus(bundle):
    rig = Rig(bundle, ["Torque"], correct=["MotorTemp"])
    corrected = [reading for reading in rig.run(5, 0.1) if reading.sensor == TEMPERATURE][-1]
    watching = Rig(bundle, [TEMPERATURE], watch=[TEMPERATURE])
    plain, physical = watching.run(5, 0.1)[-1], watching.daemon._pipeline.physical[TEMPERATURE]
    assert abs(corrected.value - physical) < 3 < 10 < abs(plain.value - physical)


@pytest.mark.parametrize("has_slept", [True, False])
def test_a_jump_of_the_clock_is_parking_only_if_the_computer_slept(bundle, monkeypatch, has_slept):
    rig = Rig(bundle, [TEMPERATURE])
    monkeypatch.setattr(loop, "uptime", lambda: (rig.now + has_slept * rig.offset) / SECOND)
    heated(rig).offset = HOUR * SECOND
    assert (rig.run(1.5, 0.1)[-1].value == pytest.approx(AFTER_AN_HOUR, abs=5)) == has_slept


@pytest.mark.parametrize(
    ("was_synchronised", "is_synchronised", "trust_clock", "is_carried"),
    [(True, True, False, True), (True, False, False, False), (False, True, False, False), (False, False, True, True)],
)
def test_parking_outlasts_a_reboot_if_the_clock_can_be_trusted(
    bundle, tmp_path, monkeypatch, was_synchronised, is_synchronised, trust_clock, is_carried
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setattr(state_keeping, "_is_clock_synchronised", lambda: was_synchronised)
    state = config.State(trust_clock=trust_clock)
    heated(Rig(bundle, [TEMPERATURE], state=state)).daemon.close()
    (saved,) = (tmp_path / "edgevs").iterdir()
    reseal(saved, lambda fields: fields["boot"].update(id="yesterday's", time=0))
    monkeypatch.setattr(state_keeping, "_is_clock_synchronised", lambda: is_synchronised)
    rig = Rig(bundle, [TEMPERATURE], 6, offset=HOUR, state=state)
    assert (rig.run(1.5, 0.1)[-1].value == pytest.approx(AFTER_AN_HOUR, abs=5)) == is_carried
    rig.daemon.close()


def test_a_client_gets_the_name_of_a_class(tmp_path):
    path, classes = car_bundle(tmp_path / "b"), {"values": [0, 500], "names": ["Cool", "Hot"]}
    reseal(path / "manifest.json", lambda manifest: manifest["sensors"][TEMPERATURE].update(classes=classes))
    rig = Rig(path, [TEMPERATURE], control=config.Control(socket=str(tmp_path / "s")))
    client = edgevs.Client(tmp_path / "s")
    rig.run(2, 0.1)
    assert rig.ask(lambda: client.read("MotorTemp")).label == rig.ask(client.overview).sensors[0].label == "Cool"
    rig.daemon.close()
