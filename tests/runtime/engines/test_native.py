import shutil

import numpy as np
import pytest
from support import TEMPERATURE, TORQUE, stateful

import edgevs
from edgevs_exporters import native
from edgevs_runtime import engines
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.engines import libraries
from edgevs_runtime.engines.native import RUN, RUN_AND_KEEP, SKIP

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A folder with a bundle, and a cache with its engines. The temperature has a state and two levels."""
    folder = tmp_path_factory.mktemp("native")
    inputs = {TORQUE: stateful.CAR_INPUTS[TORQUE][:2], TEMPERATURE: stateful.CAR_INPUTS[TEMPERATURE]}
    stateful.car_bundle(folder / "bundle", inputs, memory={TEMPERATURE: stateful.MEMORY})
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EDGEVS_CACHE", str(folder / "cache"))
        assert all(engine.checked and engine.seconds for engine in native.build(folder / "bundle"))
    return folder


@pytest.fixture
def opened(built, tmp_path, monkeypatch):
    shutil.copytree(built, tmp_path, dirs_exist_ok=True)
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path / "cache"))
    return Bundle(tmp_path / "bundle")


def torque(bundle, name):
    return engines.open_engine(bundle, bundle.levels(TORQUE)[0], name)


def test_auto_takes_what_is_built_and_the_bundle_is_not_touched(opened):
    assert torque(opened, "auto").name == "native" and "native" in engines.candidates(opened)
    assert not any(engine.seconds for engine in native.build(opened.path))
    assert {path.name for path in opened.path.iterdir()} == {"manifest.json", *opened.manifest.checksums}


def test_replay_gives_the_readings_of_onnx_runtime(opened, car):
    ours, theirs = (edgevs.replay(car / "new.log", opened.path, engine=name) for name in ("native", "cpu"))
    assert all(found.max_difference < 1e-3 for found in edgevs.compare(ours, theirs).values())


@pytest.mark.parametrize("change", ["graph", "processor"])
def test_an_engine_of_another_graph_or_processor_is_not_found(opened, monkeypatch, change):
    if change == "graph":
        opened = Bundle(stateful.car_bundle(opened.path, seed=1))
    else:
        monkeypatch.setattr(libraries, "processor", lambda: "another")
    with pytest.raises(edgevs.EdgevsError, match="Run: edgevs build --target cpu"):
        torque(opened, "native")
    assert torque(opened, "auto").name == "cpu"


@pytest.mark.parametrize(("harm", "cause"), [("cut", "fails its checksum"), ("open", "another user can change")])
def test_a_doubtful_library_is_not_loaded_and_is_built_again(opened, caplog, harm, cause):
    (library,) = libraries.folder_of(opened, opened.levels(TORQUE)[0]).glob("*.so")
    if harm == "cut":
        library.write_bytes(library.read_bytes()[:3000])
    else:
        library.chmod(0o777)
    with pytest.raises(edgevs.EdgevsError, match=cause):
        torque(opened, "native")
    assert torque(opened, "auto").name == "cpu" and "not using native" in caplog.text
    assert [bool(engine.seconds) for engine in native.build(opened.path)] == [True, False, False]


def test_no_library_is_loaded_from_a_bundle(opened, tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEVS_CACHE", str(shutil.move(tmp_path / "cache", opened.path)))
    with pytest.raises(edgevs.EdgevsError, match="no code is loaded from a bundle"):
        torque(opened, "native")
    assert torque(opened, "auto").name == "cpu"


def test_a_services_cache_folder_is_used(opened, tmp_path, monkeypatch):
    monkeypatch.delenv("EDGEVS_CACHE")
    monkeypatch.setenv("CACHE_DIRECTORY", str(tmp_path / "cache"))
    assert torque(opened, "auto").name == "native"


@pytest.mark.parametrize(
    ("variable", "value", "cause"),
    [
        ("PATH", "", "there is no C compiler. Install"),
        ("CC", "no-such-compiler", "which CC names, is not there"),
        ("CC", "cc -include no-such-header.h", "failed: .*no-such-header"),
        ("CC", "cc -O0 -Dfabsf=cosf", "fails the self-check"),
    ],
)
def test_a_failed_build_gives_its_cause_and_leaves_the_cpu_engine(
    opened, tmp_path, monkeypatch, variable, value, cause
):
    shutil.rmtree(tmp_path / "cache")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, value)
    with pytest.raises(edgevs.EdgevsError, match=cause):
        native.build(opened.path, [TORQUE])
    assert not list(tmp_path.glob("cache/native/*")) and torque(opened, "auto").name == "cpu"


def batch_of(bundle, name):
    """The temperature's cheaper level, the torque, and the temperature."""
    full, cheap = bundle.levels(TEMPERATURE)
    graphs, signals = [cheap, bundle.levels(TORQUE)[0], full], list(bundle.manifest.inputs)
    kept = np.zeros(stateful.MEMORY.size, np.float32)
    columns = [np.array([signals.index(signal) for signal in graph.inputs]) for graph in graphs]
    return [engines.open_engine(bundle, graph, name) for graph in graphs], columns, [kept, kept[:0], kept]


def test_a_batch_does_what_single_runs_do(opened):
    random, ticks = np.random.default_rng(0), 40
    windows = random.uniform(0, 1, (ticks, len(opened.manifest.inputs), stateful.WINDOW.features)).astype(np.float32)
    actions = random.choice([SKIP, RUN, RUN_AND_KEEP], (ticks, 3)).astype(np.uint8)
    phases = random.random((ticks, 3), np.float32)
    found, expected = np.full((2, ticks, 3, 3), -7, np.float32)
    singles, columns, states = batch_of(opened, "cpu")
    assert engines.open_batch(singles, columns, states) is None
    for tick, place in np.argwhere(actions != SKIP):
        engine = singles[place]
        engine.window[...], engine.state[:] = windows[tick, columns[place]], states[place]
        engine.phase[0] = phases[tick, place]
        engine.run()
        expected[tick, :, place] = engine.results
        if actions[tick, place] == RUN_AND_KEEP:
            states[place][:] = engine.next_state
    natives, columns, kept = batch_of(opened, "native")
    batch = engines.open_batch(natives, columns, kept)
    for part in (np.s_[:1], np.s_[1:]):
        assert batch.run(windows[part], actions[part], phases[part], found[part])
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(kept[0], states[0], atol=1e-5)
    windows[-1], actions[-1] = np.nan, RUN
    assert not batch.run(windows, actions, phases, found)
    for wrong in (windows[:, :2].copy(), windows.astype(float), windows[:5]):
        with pytest.raises(ValueError, match="arrays of a batch"):
            batch.run(wrong, actions, phases, found)
