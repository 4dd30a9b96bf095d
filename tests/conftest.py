import os
import shutil

import pytest
from filelock import FileLock
from support import SENSORS, SHARED

import edgevs
from edgevs.simulator import bus

# Files that take long. They start first, so that the workers end together.
LONGEST = """as_a_user rotor_job training studies choosing dynamics processes samples memory readings references ringing
    trust with_a_spec releases streaming portability transfer folder budget cross_checks presets reports process"""
IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ


def pytest_configure(config):
    """Each worker has one core. A second thread of NumPy or torch would only spin on the other worker's."""
    if config.getoption("numprocesses", None):
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")


def pytest_collection_modifyitems(items):
    if IS_WORKER:
        places = {f"test_{name}": place for place, name in enumerate(LONGEST.split())}
        items.sort(key=lambda item: places.get(item.path.stem, len(places)))


def made_once(folder, make):
    """By the first worker that needs it."""
    with FileLock(folder.with_suffix(".lock")):
        if not folder.with_suffix(".made").exists():
            make(folder)
            folder.with_suffix(".made").touch()
    return folder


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

    def write(folder):
        for seed in range(1, 5):
            bus.write_drive(folder / "logs" / f"drive{seed}.log", seed, 150)
        bus.write_drive(folder / "new.log", 14, 60)
        (folder / "car.dbc").write_text(bus.dbc_text())

    own = tmp_path_factory.getbasetemp()
    return made_once((own.parent if IS_WORKER else own) / "car", write)


@pytest.fixture(scope="session")
def model(car):
    options = {"sensors": SENSORS, "steps": 400, "max_inputs": 7}
    return made_once(car / "model", lambda out: edgevs.train(car / "logs", car / "car.dbc", out=out, **options))


@pytest.fixture(scope="session")
def bundle(car, model):
    return made_once(car / "bundle", lambda out: edgevs.export(model, out=out, levels=[2]))


@pytest.fixture
def own_bundle(bundle, tmp_path):
    """A copy that a test may change."""
    return shutil.copytree(bundle, tmp_path / "bundle")
