import csv
import shutil

import numpy as np
import pytest
from support import CURRENT, SENSORS, TEMPERATURE, TORQUE, cli, walk, write_table

import edgevs
from edgevs.data.limits import plausible_range
from edgevs.model.card import read_card
from edgevs_runtime.bundle.folder import Bundle


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    a, b, c = (walk(random, 2000) for _ in range(3))
    return write_table(tmp_path / "t.csv", a=a, b=b, c=c, y=a * b, z=a + c, noise=random.normal(size=2000), flat=0 * a)


def weights_of(path):
    return (path / "weights.safetensors").read_bytes()


def test_inputs_are_few_and_never_a_sensor_a_counter_or_a_checksum(model):
    explanation = edgevs.explain(model)
    for sensor in explanation.sensors.values():
        names = {signal.name for signal in sensor.inputs} | set(sensor.runners_up)
        assert (
            len(sensor.inputs) <= 7
            and not names & set(SENSORS)
            and not any(n.endswith(("Counter", "Checksum")) for n in names)
        )
    torque = explanation.sensors[TORQUE]
    assert torque.inputs[0].name in ("Chassis.Acceleration", "Pedals.Accelerator")
    assert torque.rmse_by_inputs[1] > torque.rmse_by_inputs[len(torque.inputs)] == pytest.approx(torque.validation.rmse)
    assert torque.silences[0].rmse > 1.3 * torque.validation.rmse and {s.kind for s in torque.silences} == {
        "message",
        "ecu",
    }
    assert explanation.validated_on == "1 of 4 drives"


def test_a_seed_gives_one_model_and_statistics_come_from_the_training_part(table, tmp_path):
    for name, seed in (("first", 1), ("again", 1), ("other", 2)):
        edgevs.train(table, sensors=["y"], steps=20, seed=seed, out=name)
    assert weights_of(tmp_path / "first") == weights_of(tmp_path / "again") != weights_of(tmp_path / "other")
    lines = table.read_text().splitlines()
    lines[-50:] = ["50," * 6 + "0"] * 50  # the last block validates
    table.write_text("\n".join(lines))
    edgevs.train(table, sensors=["y"], steps=20, seed=1, out="changed")
    assert read_card("changed").inputs["a"] == read_card("first").inputs["a"]


def test_a_forecast_of_a_measured_signal_is_stamped_with_the_time_that_it_is_for(tmp_path):
    phase = np.arange(1500) * 2 * np.pi / 16
    table = write_table(tmp_path / "t.csv", time=np.arange(1500) / 10, wave=np.sin(phase), other=np.cos(phase / 7))
    with pytest.raises(edgevs.EdgevsError, match="Add --lead"):
        edgevs.train(table, sensors=["wave"], measured=["wave"])
    cli("train", table, "--sensors", "wave", "--measured", "wave", "--lead", "4", "--steps", "100", cwd=tmp_path)
    edgevs.export(tmp_path / "model", out=tmp_path / "b")
    result = edgevs.replay(table, tmp_path / "b")
    assert result.drives[0].times[0] == 0.4 and result.scores["wave"].r2 > 0.95


def test_the_paper_preset_prunes_by_relevance_and_forecasts_a_patch(table):
    small = {"width": 16, "hidden": 16, "layers": 2, "patch": 4}
    found = edgevs.train(table, sensors=["y", "z"], preset="paper", settings=small, steps=20, max_inputs=2)
    edgevs.export()
    assert found.lead == 4 and [len(sensor.inputs) for sensor in found.sensors.values()] == [2, 2]
    assert edgevs.replay(table).scores["y"].ticks == 2000 - 4


def test_sensors_trained_together_share_a_graph_and_are_fine_tuned_in_closed_loop(table, tmp_path):
    edgevs.train(table, sensors=["y", "z"], together=[["y", "z"]], preset="feedback", steps=150)
    (graph,) = edgevs.export(sensors=["z"])
    assert list(graph.sensors) == ["y", "z"]
    assert edgevs.replay(table, sensors=["z"]).scores["z"].r2 > 0.9
    assert "fine-tuning in closed loop" in {
        row["stage"] for row in csv.DictReader((tmp_path / "model/curves.csv").open())
    }


def test_fine_tuning_sends_gradients_through_the_fed_back_estimates(table):
    import torch

    from edgevs.model.stored import Trained

    edgevs.train(table, sensors=["y"], preset="feedback", steps=10)
    model = Trained.load("model").model
    signals, sensors = model.indices("signal", model.wiring.signals)[None], model.indices("sensor", ["y"])[None]
    features = torch.randn(1, signals.shape[1], 3 * model.scaler.features)

    def older_outputs_learn(teacher):
        model.zero_grad()
        model(features, torch.ones(signals.shape), signals, sensors, teacher)[-1][0, 0, -1].backward()
        return bool(model.head.out.bias.grad[:-1].any())

    assert older_outputs_learn(None) and not older_outputs_learn(torch.zeros(1, 1, 3, 6))


def test_an_added_sensor_learns_from_little_and_leaves_the_others_as_they_were(car, model, bundle, tmp_path):
    found = edgevs.train(
        car / "logs/drive1.log", car / "car.dbc", sensors=["Voltage"], from_model=model, steps=150, out=tmp_path / "m"
    )
    edgevs.export(tmp_path / "m", out=tmp_path / "b")
    assert found.sensors["Battery.Voltage"].validation.r2 > 0.8
    comparison = edgevs.compare(edgevs.replay(car / "new.log", bundle), edgevs.replay(car / "new.log", tmp_path / "b"))
    assert {name: c.max_difference for name, c in comparison.items()} == {TORQUE: 0, CURRENT: 0, TEMPERATURE: 0}


def test_a_sensor_that_cannot_be_learnt_is_called_that_everywhere(table, tmp_path):
    for command in (["train", table, "--sensors", "noise", "--steps", "40"], ["export"]):
        assert "noise is no better than its mean" in cli(*command).stderr
    edgevs.write_report(edgevs.replay(table), "r.html")
    assert "No better than its mean" in (tmp_path / "r.html").read_text()


def test_the_audit_names_copies_and_drive_markers_with_the_option_to_type(tmp_path):
    random = np.random.default_rng(0)
    for drive, level in enumerate([3, -2, 0, 5, 1, -4]):
        y = walk(random, 200) + level
        write_table(
            tmp_path / f"{drive}.csv",
            **{"y": y, "echo [V]": 2 * y + 0.01 * random.normal(size=200), "marker": level + 0 * y},
        )
    both = {"y": ["echo [V]", "marker"]}
    leaks = edgevs.train(tmp_path, sensors=["y"], include=both, steps=150, out=tmp_path / ".m").sensors["y"].leaks
    assert {(leak.kind, leak.exclude) for leak in leaks} == {
        ("near-copy", "--exclude 'echo [[]V]'"),
        ("identifies the drive", "--exclude marker"),
    }
    done = cli(
        "train", tmp_path, "--sensors", "y", "--exclude", "echo [[]V]", "--steps", "40", "--out", tmp_path / ".m"
    )
    assert "Held-out drives were worse without" in done.stderr and "--exclude marker" not in done.stderr


def test_an_alias_of_the_sensor_is_no_input_and_its_neighbour_is_pointed_out(car, tmp_path):
    alias = ' SG_ Alias : 8|8@1- (1,0) [0|0] "x" X\n SG_ BrakePressure'
    (tmp_path / "a.dbc").write_text((car / "car.dbc").read_text().replace(" SG_ BrakePressure", alias))
    (sensor,) = edgevs.train(
        car / "logs", tmp_path / "a.dbc", sensors=["Accelerator"], exclude=["[B-OQ-Z]*.*"], steps=5, out=tmp_path / "m"
    ).sensors.values()
    assert [(leak.input, leak.exclude) for leak in sensor.leaks] == [("Pedals.BrakePressure", "--exclude 'Pedals.*'")]
    assert len(sensor.inputs) == 1


def test_a_range_keeps_real_peaks_and_leaves_corrupt_ones_out():
    idle = np.random.default_rng(0).random(10_000)
    assert plausible_range(np.append(idle, [1.5, 2.5, 4, 7, 6553.5, -900]))[1] == 7
    assert plausible_range(np.append(idle, -900))[0] >= 0


def test_tuning_keeps_to_settings_that_it_tried(table, caplog):
    caplog.set_level("INFO", "edgevs")
    edgevs.train(table, sensors=["y"], steps=30, tune=3)
    best = next(message for message in caplog.messages if message.startswith("best of")).split()[-1]
    assert any(
        m.startswith(f"trial {best}:") and f"learning_rate={read_card('model').settings.learning_rate:.3g}" in m
        for m in caplog.messages
    )


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"sensors": ["Torqe"]}, "Did you mean Shaft.Torque"),
        ({"sensors": ["Counter"]}, "ambiguous.*Pedals.Counter"),
        ({"sensors": ["Ghost"]}, "never appears"),
        ({"sensors": ["Zero"]}, "never changes"),
        ({"exclude": ["*"]}, "no signal is left"),
        ({"dbc": []}, "Add --dbc"),
        ({"period": 60}, "only .* ticks"),
        ({"period": 0}, "outside"),
        ({"preset": "best"}, "no preset"),
        ({"settings": {"widht": 3}}, "no setting 'widht'"),
        ({"settings": {"layers": "many"}}, "layers cannot be 'many'"),
        ({"settings": {"width": 4096, "batch": 65_536, "layers": 64}}, r"needs about .* GB"),
        ({"from_model": "nowhere"}, "no model at nowhere"),
    ],
)
def test_bad_requests_say_what_to_do(car, tmp_path, options, complaint):
    extra = ' SG_ Zero : 32|8@1+ (1,0) [0|0] "" X\nBO_ 5 Absent: 1 X\n SG_ Ghost : 0|8@1+ (1,0) [0|0] "" X\n'
    (tmp_path / "a.dbc").write_text((car / "car.dbc").read_text() + extra)
    with pytest.raises(edgevs.EdgevsError, match=complaint):
        edgevs.train(
            car / "new.log", **{"dbc": tmp_path / "a.dbc", "sensors": [TORQUE], "out": tmp_path / "m"} | options
        )


def test_a_log_without_times_is_decoded_but_not_trained_on(car, tmp_path):
    (tmp_path / "l").write_text("  can0  0B0   [8]  01 00 00 00 00 00 00 00\n" * 50)
    assert edgevs.decode(tmp_path / "l", car / "car.dbc", out=tmp_path / "t.csv") == 5
    with pytest.raises(edgevs.EdgevsError, match="candump -l"):
        edgevs.train(tmp_path / "l", car / "car.dbc", sensors=[TORQUE], out=tmp_path / "m")


def test_folders_that_edgevs_did_not_make_are_left_alone(car, model, own_bundle, tmp_path):
    shutil.copytree(model, tmp_path / "m")
    (tmp_path / "m/notes.txt").write_text("mine")
    for write in (
        lambda out: edgevs.train(car / "logs", car / "car.dbc", sensors=[TORQUE], out=out),
        lambda out: edgevs.export(model, out=out),
    ):
        for out in (tmp_path / "m", car / "logs"):
            with pytest.raises(edgevs.EdgevsError, match="left alone"):
                write(out)
    edgevs.export(model, sensors=["Torque"], out=own_bundle)
    assert list(Bundle(own_bundle).manifest.sensors) == [TORQUE]
