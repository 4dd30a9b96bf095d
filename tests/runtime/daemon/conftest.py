import shutil

import pytest
from support.live import QUICK, Adapter, Player
from support.stateful import car_bundle


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    """The daemon's tests need sensors with a state, but no accuracy, so this one is not trained."""
    return car_bundle(tmp_path_factory.mktemp("daemon") / "bundle", memory=QUICK)


@pytest.fixture
def own_bundle(bundle, tmp_path):
    return shutil.copytree(bundle, tmp_path / "bundle")


@pytest.fixture
def adapter(tmp_path):
    adapter = Adapter(tmp_path)
    adapter.plug()
    with Player(adapter.send):
        yield adapter
    adapter.unplug()
