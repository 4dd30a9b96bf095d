import fmpy
import pytest
from support import cli, ecu
from support.fmu import cell_bundle


@pytest.fixture(scope="session")
def fmu(tmp_path_factory):
    """Its bundle lies beside it."""
    ecu.need("cc")
    folder = tmp_path_factory.mktemp("fmu")
    cell_bundle(folder / "bundle")
    assert "passed" in cli("build", "--target", "fmu", "--out", "2 cells.fmu", cwd=folder).stdout
    return folder / "2 cells.fmu"


@pytest.fixture
def unpacked(fmu, tmp_path):
    return fmpy.extract(fmu, tmp_path / "unpacked")
