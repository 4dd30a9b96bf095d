from dataclasses import replace

import numpy as np
import pytest
import torch
from support import cli, ecu, write_table

import edgevs
from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.examples import ExampleSource
from edgevs.data.runs import draw_runs
from edgevs.data.splitting import Stretch
from edgevs.model.base import Rows
from edgevs.model.scaled import Scaled
from edgevs.model.settings import PRESETS, changed
from edgevs.model.stored import Trained
from edgevs.model.streaming import StreamedPass, StreamingTransformer
from edgevs.model.wiring import Wiring
from edgevs_runtime.bundle.folder import Bundle

SIGNALS, TICKS, LEAD = list("abc"), 1200, 4
TINY = {"patch": 4, "cycles": 3, "width": 16, "hidden": 16, "horizon": 8, "batch": 128}


def made(**changes):
    torch.manual_seed(0)
    settings = replace(PRESETS["plain"], **TINY | changes)
    return StreamingTransformer(settings, Wiring({"y": SIGNALS}, [], ["y"])).eval()


def rows_of(model, carries, phases=None):
    shape = (1, 1, len(carries))
    features, present = torch.randn(*shape, 3, model.scaler.features), torch.ones(*shape, 3)
    phases = torch.ones(shape) if phases is None else torch.tensor(phases).view(shape)
    variates = model.indices("signal", SIGNALS)[None], model.indices("sensor", ["y"])[None]
    return Rows(features, present, torch.tensor(carries).bool().view(shape), *variates, phases=phases)


def rows_that_hear_the_second(model, rows):
    other = rows._replace(features=rows.features.clone())
    other.features[:, :, 1] += 1
    differences = (model.estimate(rows).values - model.estimate(other).values).abs().flatten(3).amax(-1)
    return differences.flatten().nonzero().flatten().tolist()


def test_a_step_is_kept_for_its_cycles_and_a_reading_between_steps_is_not():
    model = made(layers=1, feedback=False)
    assert rows_that_hear_the_second(model, rows_of(model, [0, 1, 1, 1, 1, 1])) == [1, 2, 3]
    assert rows_that_hear_the_second(model, rows_of(model, [0, 1, 1, 0, 1, 1])) == [1, 2]
    assert rows_that_hear_the_second(model, rows_of(model, [0, 1, 1, 1], [1, 0.5, 1, 0.25])) == [1]


def test_runs_side_by_side_give_what_they_give_in_one_row():
    model = made()
    rows = rows_of(model, [0, 1, 0, 0, 1, 1, 1, 1, 0, 1, 1], [1, 0.5, 0.25, 1, 0.75, 1, 0.5, 1, 0.5, 1, 0.5])
    assert torch.allclose(model.estimate_held_out(rows).values, model.estimate(rows).values, atol=1e-6)


def test_gradients_go_through_the_kept_estimates_unless_the_truth_is_fed():
    model = made()

    def older_outputs_learn(teacher):
        model.zero_grad()
        model.estimate(rows_of(model, [0, 1]), teacher).values[0, 0, 1, 0, 0, -1].backward()
        return bool(model.head.out.bias.grad[:-1].any())

    assert older_outputs_learn(None) and not older_outputs_learn(torch.zeros(1, 1, 2, 1, 1, 4))


@torch.no_grad()
def test_a_cheaper_level_reads_its_own_inputs_from_the_state_of_level_0():
    model, phase = made(layers=1, feedback=False), torch.ones(1, 1)
    whole, alone = StreamedPass(model, ["y"], SIGNALS), StreamedPass(model, ["y"], ["c", "a"])
    cheap = StreamedPass(model, ["y"], ["c", "a"], kept_inputs=SIGNALS)
    state, own_state = torch.zeros(1, whole.state_size), torch.zeros(1, alone.state_size)
    for window in torch.rand(4, 1, 3, model.settings.window.features):
        window[..., -1] = 1
        expected, own_state = alone(window[:, [2, 0]], own_state, phase)
        assert torch.allclose(cheap(window[:, [2, 0]], state, phase)[0], expected, atol=1e-6)
        state = whole(window, state, phase)[1]


def test_the_stride_is_the_patch():
    assert changed(PRESETS["paper"], {"patch": 40}).stride == 40
    with pytest.raises(edgevs.EdgevsError, match="leave stride out"):
        changed(PRESETS["plain"], {"stride": 3})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A forecast of a wave, from that wave as it will be one patch on."""
    folder, angle = tmp_path_factory.mktemp("streaming"), np.arange(TICKS) * 2 * np.pi / 23
    columns = {"a": np.sin(angle), "b": np.cos(angle), "y": np.sin(angle + 1), "z": np.cos(angle) ** 2}
    write_table(folder / "t.csv", time=np.arange(TICKS) / 10, **columns)
    settings = TINY | {"lead": LEAD, "learning_rate": 0.01}
    options = {"together": [["y", "z"]], "preset": "plain", "settings": settings, "steps": 60}
    edgevs.train(folder / "t.csv", sensors=["y", "z"], out=folder / "model", **options)
    edgevs.export(folder / "model", out=folder / "bundle", levels=[1], whole_patch=True)
    return folder


def test_the_readings_of_every_phase_are_those_that_training_and_validation_compute(folder):
    trained = Trained.load(folder / "model")
    card, model, inputs = trained.card, trained.model, trained.model.wiring.signals
    corpus = open_corpus(folder / "t.csv", (), None, [], skip_unreadable=False)
    store_corpus(corpus)
    limits = {name: card.inputs[name].limits for name in inputs}, {n: c.sensor.limits for n, c in card.sensors.items()}
    source = ExampleSource(corpus, card.settings.window, LEAD, *limits)
    examples = draw_runs(source, [Stretch(0, 0, 60, 0)], 4, 8, ticks_between="one")
    at, carries = torch.arange(len(examples))[None, None], torch.from_numpy(examples.follows)[None, None]
    variates = model.indices("signal", inputs)[None], model.indices("sensor", ["y", "z"])[None]
    rows = Scaled(model, source, examples).rows(at, carries, torch.arange(2)[None], torch.ones(2), *variates)
    mean, deviation = model.unit_of("y")
    values = model.estimate_held_out(rows).values[0, 0, :, 0, 0, -1].detach().numpy() * deviation + mean
    runs = np.split(np.stack([values, examples.phases]), np.flatnonzero(~examples.follows)[1:], axis=1)
    served = edgevs.replay(folder / "t.csv", folder / "bundle").drives[0].traces["y"].value

    def is_served(values, phases):
        ticks = 4 * (np.arange(len(phases)) // 2) + (4 * phases).astype(int) % 4
        return set(phases) == {0.25, 0.5, 0.75, 1} and np.allclose(served[ticks], values, atol=1e-4)

    assert len(runs) == 4 and sum(is_served(*run) for run in runs) == 1  # the one that steps as the clock does


def test_each_tick_of_a_forecast_is_a_sensor_of_its_own(folder):
    manifest = Bundle(folder / "bundle").manifest
    assert list(manifest.sensors) == ["y", "y@-3", "y@-2", "y@-1", "z", "z@-3", "z@-2", "z@-1"]
    assert {graph.memory.stride for graph in manifest.graphs} == {4} and manifest.window.ticks == 4
    traces = edgevs.replay(folder / "t.csv", folder / "bundle").drives[0].traces
    truth = traces["y"].truth
    for back, name in enumerate(["y", "y@-1", "y@-2", "y@-3"]):
        errors = [np.nanmean((traces[name].value[50:-5] - truth[50 - n : -5 - n]) ** 2) for n in range(4)]
        assert np.argmin(errors) == back


def test_a_model_that_forecasts_no_patch_says_so(model, tmp_path):
    assert "--preset plain" in cli("export", "--model", model, "--whole-patch", cwd=tmp_path, status=2).stderr


def test_a_whole_patch_comes_from_frames_alike_in_python_and_in_c(folder, tmp_path):
    ecu.need("make", "cc")
    signals = [f' SG_ {name} : {16 * n}|16@1- (0.0001,0) [0|0] "" X\n' for n, name in enumerate("abyz")]
    (tmp_path / "t.dbc").write_text('VERSION ""\nBU_: X\nBO_ 256 Wave: 8 X\n' + "".join(signals))
    rows = np.loadtxt(folder / "t.csv", delimiter=",", skiprows=1)[:60]
    frames = [(1000.05 + row[0], (row[1:] * 1e4).astype("<i2").tobytes().hex()) for row in rows]
    log = "".join(f"({time:.6f}) can0 100#{data}\n" for time, data in frames)
    (tmp_path / "t.log").write_text(log)
    edgevs.export(folder / "model", out=tmp_path / "b", dbc=tmp_path / "t.dbc", whole_patch=True)
    traces = edgevs.replay(tmp_path / "t.log", tmp_path / "b").drives[0].traces
    edgevs.build(tmp_path / "b", target="c", out=tmp_path / "c")
    ecu.run("make", "-C", tmp_path / "c")
    in_c = ecu.table_of(ecu.run(tmp_path / "c/replay", input=log.encode()).stdout)
    assert len(traces) == 8
    for name, trace in traces.items():
        assert list(in_c[name]) == pytest.approx(trace.value, abs=1e-3)
