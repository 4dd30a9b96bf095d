import pytest
from support import ecu, stateful

from edgevs_exporters.ecu.compiling import checked_objects
from edgevs_runtime.base.errors import CheckFailed
from edgevs_runtime.bundle.manifest import Memory

EVERY_TICK = Memory(size=6, stride=1, warm_up=20, keeps=100)  # its slowest pole is 0.99


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return stateful.car_bundle(tmp_path_factory.mktemp("check") / "bundle", memory=EVERY_TICK)


def check(bundle, folder, right="", wrong=""):
    """Runs the self-check, with one number of the generated files changed."""
    ecu.need("gcc")
    library = ecu.sources(bundle, folder)
    if right:
        (file,) = [folder / name for name, text in library.files.items() if right in text and "check" not in name]
        file.write_text(file.read_text().replace(right, wrong, 1))
    checked_objects(["gcc"], folder, ["-O0"], bundle)
    return library


def test_it_passes_in_under_a_kilobyte(bundle, tmp_path):
    assert check(bundle, tmp_path).check.byte_count < 1000


def test_it_finds_a_pole_that_is_off_by_a_thousandth(bundle, tmp_path):
    with pytest.raises(CheckFailed):
        check(bundle, tmp_path, " 0.01f,", " 0.011f,")


def test_it_finds_a_signal_that_is_decoded_wrongly(bundle, tmp_path):
    with pytest.raises(CheckFailed):
        check(bundle, tmp_path, ".scale = ", ".scale = 1.1f * ")
