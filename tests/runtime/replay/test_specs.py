from dataclasses import replace

import pytest
from support import stateful
from support.serving import INPUTS, SIGNALS

from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bundle.spec import SensorSpec, Spec
from edgevs_runtime.bundle.spec_file import read_spec
from edgevs_runtime.replay.specs import spec_for_replay

TRAINED = SensorSpec(include=("Cooling.CoolantTemp",), exclude=("Inverter.*", "Pack Temp. [°C]", "Speed [km/h]"))


@pytest.mark.parametrize(
    ("text", "is_new"),
    [
        ('include = ["CoolantTemp"]', False),
        ('include = ["Cooling.CoolantTemp"]', False),
        ('exclude = ["speed", "Pack Temp.", "Inverter.*"]', False),
        ('include = ["OilTemp"]', True),
        ('include = ["CoolantTemp", "OilTemp"]', True),
        ('exclude = ["Inverter.*", "Speed"]', True),
        ('exclude = ["Inverter", "Pack Temp.", "Speed"]', True),
        ('exclude = ["Inverter.*", "Pack Temp.", "Speed*"]', True),
    ],
)
def test_only_inputs_that_differ_from_the_trainings_are_warned_of(tmp_path, caplog, text, is_new):
    bundle = Bundle(stateful.write(tmp_path / "bundle", SIGNALS, {"y": INPUTS}))
    bundle.manifest = replace(bundle.manifest, spec=Spec(sensors={"y": TRAINED}))
    (tmp_path / "spec.toml").write_text(f"version = 1\n[sensor.y]\n{text}\n")
    spec_for_replay(bundle, read_spec(tmp_path / "spec.toml"), [], None)
    assert ("was trained without this" in caplog.text) == is_new
