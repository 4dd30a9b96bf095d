import os
import shutil

import pytest
from support import SENSORS, SHARED

import edgevs
from edgevs.simulator import bus


@pytest.fixture(scope="session", autouse=True)
def own_folders(tmp_path_factory):
    """Tests touch neither the user's cache nor a daemon of theirs."""
    os.environ["EDGEVS_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["XDG_RUNTIME_DIR"] = str(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the real drives and sample files in ../shared are not here; they may not be redistributed")
    return SHARED


@pytest.fixture(scope="session")
def car(tmp_path_factory):
    """A folder with the simulated car's DBC, four drives in logs/, and new.log."""
    folder = tmp_path_factory.mktemp("car")
    (folder / "car.dbc").write_text(bus.dbc_text())
    for seed in range(1, 5):
        bus.write_drive(folder / "logs" / f"drive{seed}.log", seed, 150)
    bus.write_drive(folder / "new.log", 14, 60)
    return folder


@pytest.fixture(scope="session")
def model(car):
    edgevs.train(car / "logs", car / "car.dbc", sensors=SENSORS, out=car / "model", steps=400, max_inputs=7)
    return car / "model"


@pytest.fixture(scope="session")
def bundle(car, model):
    edgevs.export(model, out=car / "bundle", levels=[2])
    return car / "bundle"


@pytest.fixture
def own_bundle(bundle, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(bundle, tmp_path / "bundle")
