"""Outputs and gates that would silently do harm."""

import pytest

import edgevs
from edgevs.cli import main


@pytest.fixture
def refusal(car, own_bundle, monkeypatch, capsys):
    monkeypatch.chdir(own_bundle.parent)
    monkeypatch.setattr("edgevs.cli.start_logging", lambda *_, **__: None)  # both would outlast the test
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments):
        with pytest.raises(SystemExit, match="2"):
            main([str(argument) for argument in arguments])
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--out", "bundle/manifest.json"], "also an input"),
        (["--report", "bundle/manifest.json"], "also an input"),
        (["--out", "r", "--report", "./r"], "same file as --out"),
        (["--limit", ""], "it is empty"),
    ],
)
def test_replay_refuses_before_it_starts(car, refusal, options, said):
    assert said in refusal("replay", car / "new.log", *options)


def test_a_report_never_takes_the_place_of_a_file_of_its_model(model, refusal, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/model.json").write_bytes((model / "model.json").read_bytes())
    assert "also an input" in refusal("explain", "--report", "model/model.json")


def test_csv_under_the_name_of_another_format_is_pointed_out(car, tmp_path, caplog):
    edgevs.decode(car / "new.log", car / "car.dbc", out=tmp_path / "drive.xlsx", period=10)
    assert "drive.xlsx is written as plain CSV" in caplog.text
