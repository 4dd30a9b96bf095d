import re
import shutil
from dataclasses import replace

import pytest
from support import ROOT, TEMPERATURE, cli, ecu, reseal
from support.random_vehicle import rewrite

import edgevs
from edgevs.model.budget import Budget, budget_of
from edgevs.model.settings import Settings
from edgevs.model.stored import Trained
from edgevs.training.narrowing import SHAPES, narrowed, stripped
from edgevs_exporters.ecu import footprint
from edgevs_runtime.bundle.folder import Bundle

FLASH = 20_000


def train(car, out, flash, **options):
    files = sorted((car / "logs").iterdir())[:2]
    return edgevs.train(files, car / "car.dbc", sensors=[TEMPERATURE], out=out, steps=20, flash=flash, **options)


@pytest.fixture(scope="module")
def small(car, tmp_path_factory):
    """A folder with a model and its bundle, made where no ARM compiler is installed."""
    folder = tmp_path_factory.mktemp("small")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(footprint, "TOOLS", ("no such tool",))
        inputs = ["AmbientTemp", "CoolantTemp", "BatteryCurrent"]  # all given, so that its size is no matter of luck
        train(car, folder / "model", "20 kB", include={TEMPERATURE: inputs}, max_inputs=3)
        edgevs.export(folder / "model", out=folder / "bundle")
    return folder


def test_the_model_is_narrowed_and_says_what_that_cost(small):
    explanation = edgevs.explain(small / "model")
    budget, sensor = explanation.budget, explanation.sensors[TEMPERATURE]
    assert budget.flash_used <= budget.flash == FLASH and int(budget.changes["width"]) < Settings().width
    assert "Cooling.AmbientTemp" in [each.name for each in sensor.inputs]
    said = " ".join(cli("explain", "--model", small / "model").stdout.split())
    ratio = sensor.validation.rmse / budget.rmse_without[TEMPERATURE]
    assert f"the error is {ratio:.2f} times that without the budget" in said and "reckoned" in said


def test_what_was_reckoned_to_fit_does_and_gives_the_readings_of_replay(small, car, tmp_path):
    ecu.need(*footprint.TOOLS)
    (built,) = edgevs.build(small / "bundle", target="c", out=tmp_path / "c")
    assert 0.75 * FLASH < built.flash <= FLASH and built.instructions
    assert "weights16" in (tmp_path / "c/edgevs_graphs.c").read_text()
    shutil.copy(car / "logs/drive1.log", tmp_path / "drive.log")
    ecu.agrees_with_replay(ecu.make(tmp_path / "c", flags=ecu.STRICT), small / "bundle", tmp_path / "drive.log")


def test_a_build_past_its_budget_writes_nothing(small, tmp_path):
    ecu.need(*footprint.TOOLS)
    bundle = shutil.copytree(small / "bundle", tmp_path / "bundle")
    rewrite(bundle, lambda manifest: replace(manifest, flash=9000))
    with pytest.raises(edgevs.CheckFailed, match=r"past its budget of 9\.0 kB"):
        edgevs.build(bundle, target="c", out=tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_a_budget_too_small_is_refused_with_the_least_that_would_do(car, tmp_path):
    with pytest.raises(edgevs.EdgevsError, match=r"nothing fits into 4\.0 kB") as refusal:
        train(car, tmp_path / "model", 4000)
    assert 8 < int(re.findall(r"--flash (\d+)kB", str(refusal.value))[0]) <= 16
    assert not (tmp_path / "model").exists()


def test_a_state_that_waits_for_a_correction_goes_with_the_corrections_and_the_readings_stay(tmp_path):
    def with_a_waiting_state(fields):
        correctable = {"warm_up": 0, "lasts": 100, "only_when_told": True}
        fields["sensors"][TEMPERATURE] |= {"warm_up": 0, "correctable": correctable}

    release = ROOT / "tests/releases/1.1"  # its other sensor keeps a state
    reseal(shutil.copytree(release / "model", tmp_path / "waiting") / "model.json", with_a_waiting_state)
    stripped(Trained.load(tmp_path / "waiting")).save(tmp_path / "stripped", "")
    traces = []
    for name in ("waiting", "stripped"):
        edgevs.export(tmp_path / name, sensors=[TEMPERATURE], out=tmp_path / "b")
        traces.append(edgevs.replay(release / "drive.log.gz", tmp_path / "b").drives[0].traces[TEMPERATURE])
    assert Bundle(tmp_path / "b").manifest.graphs[0].memory is None
    assert traces[1].value == pytest.approx(traces[0].value, abs=1e-3)


def test_settings_that_were_given_are_never_narrowed_and_none_is_widened():
    settings = Settings(width=12, heads=4, hidden=100, state=3, spans=(5, 50))
    for shape in SHAPES:
        own = narrowed(settings, shape, given=["hidden"])
        assert own.hidden == 100 and own.width <= 12 and own.state <= 3 and set(own.spans) <= {5, 50}


@pytest.mark.parametrize(
    ("size", "count"), [("48kB", 48_000), ("64 KiB", 65_536), ("1.5MB", 1_500_000), ("16k", 16_000), (900, 900)]
)
def test_a_size_is_read_with_its_unit(size, count):
    assert budget_of(size, None) == count


@pytest.mark.parametrize("size", ["", "kB", "-4kB", 0, "48kbit", "1e400", "nan", "99999MB", True])
def test_what_is_no_size_is_refused(size):
    with pytest.raises(edgevs.EdgevsError, match="is no size of flash"):
        budget_of(size, None)


def test_a_model_that_goes_on_from_another_keeps_its_budget_unless_given_one():
    earlier = Budget(32_000, 31_000, 4000, None, {}, {})
    assert (budget_of(None, earlier), budget_of("48kB", earlier), budget_of(None, None)) == (32_000, 48_000, None)
