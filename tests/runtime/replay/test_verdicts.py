"""Requirements, corrections and parking, on a hand-made bundle and tables whose errors are known."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from support import cli, reseal, stateful
from support.serving import INPUTS, SIGNALS, waves

import edgevs
from edgevs_runtime.bundle.manifest import Correction, Parking, Recovery
from edgevs_runtime.replay.evidence import evidence_of

TICKS, START = 500, 1_700_000_000
PARKING = Parking(settles=None, rest=0.0, offs=[200], half_widths=[0.01])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    options = {"correction": Correction(0, 5, 10_000), "recovery": Recovery(1.0, 200, 50, 0.25), "parking": PARKING}
    return stateful.write(tmp_path_factory.mktemp("verdicts") / "bundle", SIGNALS, {"y": INPUTS}, **options)


@pytest.fixture(scope="module")
def drive(path):
    """Makes a table in which the estimate is off by `errors`."""
    inputs = pd.DataFrame(waves(TICKS), columns=INPUTS).assign(time=START + np.arange(TICKS) / 10)
    estimate = edgevs.replay(inputs, path).drives[0].traces["y"].value
    return lambda errors=0.0, later=0: inputs.assign(y=estimate - errors, time=inputs["time"] + later)


@pytest.fixture
def spec(tmp_path):
    def write(text):
        (tmp_path / "spec.toml").write_text(f"version = 1\n[sensor.y]\n{text}\n")
        return tmp_path / "spec.toml"

    return write


def off_by(error, start, stop):
    return np.where((start <= np.arange(TICKS)) & (np.arange(TICKS) < stop), error, 0.001)


def test_a_requirement_has_a_margin_and_names_the_drives_and_moments_that_fail_it(path, drive, spec):
    drives = {"calm": drive(0.001), "rough": drive(off_by(-0.3, 100, 150), later=1200)}
    required = (
        "require = [{within=0.1, share=0.96}, {within=0.1, share=0.95}, {error_at_most=0.01}, {error_at_least=-0.2}]"
    )
    result = edgevs.replay(drives, path, spec=spec(required))
    assert [each.outcome for each in result.requirements] == ["broken", "met", "met", "broken"]
    assert [each.margin for each in result.requirements] == pytest.approx([-0.2, 0.099, 0.009, -0.1])
    broken = result.requirements[0]
    assert (broken.share, broken.failing_drives, broken.reached) == (0.95, {"rough": 0.9}, pytest.approx(0.3))
    (moment,) = broken.moments
    assert (moment.drive, moment.start, moment.stop, moment.error) == ("rough", 10, 14.9, pytest.approx(-0.3))
    assert result.verdicts["y"].grade == "bad" and edgevs.broken_limits(result, []) == result.broken
    assert "holds for only 95%; it is worst in rough from 10 s to 14.9 s" in result.broken[0]


def test_a_tick_with_no_estimate_never_passes(path, drive):
    table = drive()
    table.loc[300:399, INPUTS] = np.nan
    (found,) = edgevs.replay(table, path, limits=["within=100@90%"]).requirements
    assert (found.outcome, found.share, found.margin) == ("broken", 0.81, None)
    assert (found.moments[0].status, found.moments[0].error) == ("unavailable", None)


def test_a_condition_chooses_the_ticks_and_one_that_never_holds_fails_the_gate(path, drive, spec, tmp_path):
    table = drive(off_by(0.3, 100, 150)).assign(load=np.arange(TICKS) % 250)
    table.to_csv(tmp_path / "a.csv", index=False)
    whens = ["High", "load < 150 and y > -9", "y > 50"]
    required = ", ".join(f'{{within=0.1, when="{when}"}}' for when in whens)
    file = spec(f'require = [{required}]\n[derived]\nHigh = "load >= 150"\nUnused = "2 * elsewhere"')
    done = cli("replay", tmp_path / "a.csv", "--bundle", path, "--spec", file, "--json", status=1)
    found = json.loads(done.stdout)
    assert [(r["outcome"], r["ticks"]) for r in found["requirements"]] == [
        ("met", 200),
        ("broken", 300),
        ("untested", 0),
    ]
    assert "is untested, since its condition never holds" in done.stderr.splitlines()[-1]
    assert found["drives"][0]["sensors"] == found["sensors"] and found["verdicts"]["y"]["grade"] == "bad"


def test_what_the_spec_rules_out_is_no_truth(path, drive, spec):
    table = drive(off_by(0.3, 100, 150))
    table.loc[300:319, "y"] = -2.5
    file = spec('valid = [-2, 2]\nignore = [{drive="run7", from=10, to=14.9}]\nrequire = [{within=0.01}]')
    (found,) = edgevs.replay({"run7": table}, path, spec=file).requirements
    assert (found.outcome, found.ticks) == ("met", TICKS - 70)


def test_a_spec_is_checked_against_the_bundle(path, drive, spec):
    with pytest.raises(edgevs.EdgevsError, match=r"line 3: when: no signal 'speed'.*\n.*line 4: no sensor 'z'"):
        edgevs.replay(drive(), path, spec=spec('require = [{ok=0.5, when="speed > 1"}]\n[sensor.z]\nlag = 1'))


def test_three_drives_do_not_prove_99_percent_and_copies_prove_nothing(path, drive, tmp_path):
    for number in range(3):
        drive(0.001, later=1200 * number).to_csv(tmp_path / f"{number}.csv", index=False)
    shutil.copy(tmp_path / "0.csv", tmp_path / "copy.csv")
    result = edgevs.replay(tmp_path, path, limits=["y:within=0.1@99%", "ok=0.9"])
    found = result.requirements[0]
    assert not result.broken and not found.is_proven
    assert vars(found.evidence) == pytest.approx(
        {"drives": 3, "drives_met": 3, "least_share": 0.05 ** (1 / 3), "drives_needed": 299}
    )
    assert evidence_of(10, 8, 0.9).least_share == pytest.approx(
        0.4931, abs=1e-4
    )  # from tables of the beta distribution


@pytest.mark.parametrize("limit", ["rmse=1@0.9", "within=1@99", "ok=95", "within>1", "within=5%", "rmse_ratio=1.1"])
def test_a_limit_that_makes_no_sense_is_refused_before_any_drive_is_read(path, limit):
    with pytest.raises(edgevs.EdgevsError, match="--limit"):
        edgevs.replay("nowhere.log", path, limits=[limit])


def test_the_verdict_goes_from_good_to_bad_with_the_error(path, drive):
    verdicts = [edgevs.replay(drive(0.02 * times), path).verdicts["y"] for times in (1, 2.4, 7)]
    assert [verdict.grade for verdict in verdicts] == ["good", "caution", "bad"]


def test_a_bundle_that_is_worse_than_another_fails_the_gate(path, drive, tmp_path):
    other = stateful.write(tmp_path / "other", SIGNALS, {"y": INPUTS}, seed=1)
    assert not edgevs.replay(drive(0.01), path, against_bundle=other, limits=["rmse_ratio=1.05"]).broken
    (line,) = edgevs.replay(drive(0.01), other, against_bundle=path, limits=["rmse_ratio=1.05"]).broken
    assert line.startswith("y: rmse_ratio is ")


def test_corrections_come_when_asked_for_and_are_no_part_of_the_figures(path, drive):
    table = drive(off_by(0.5, 0, 250) + off_by(0.2, 250, TICKS))
    table.loc[200, "y"] = 5  # far outside training
    once, often = (edgevs.replay(table, path, correct=[asked]) for asked in ("y", "y@10"))
    assert once.drives[0].corrections == {"y": {"taken": 1, "refused": 0}}
    assert often.drives[0].corrections == {"y": {"taken": 5, "refused": 1}}
    errors = np.abs(often.drives[0].traces["y"].error)
    assert errors[[0, 100, 201, 300, 400]].max() < 0.005 and errors[299] > 0.25
    assert often.scores["y"].ticks == TICKS - 5 and often.cold == edgevs.replay(table, path).scores
    assert often.scores["y"].rmse < once.scores["y"].rmse < once.cold["y"].rmse


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"correct": "z"}, "no sensor 'z'"),
        ({"correct": "y@0"}, "give the seconds"),
        ({"correct": "y@nan"}, "give the seconds"),
        ({"correct": "y@soon"}, "write SENSOR"),
        ({"correct": "y", "watch": "y"}, "both watched and corrected"),
        ({"same_vehicle": True}, "overlap in time"),
    ],
)
def test_what_cannot_be_corrected_or_carried_is_refused(path, drive, options, complaint):
    with pytest.raises(edgevs.EdgevsError, match=complaint):
        edgevs.replay([drive(), drive(later=20)], path, **options)


def test_a_state_is_carried_over_the_parking_in_the_order_of_the_clocks(path, drive):
    result = edgevs.replay({"second": drive(later=3600), "first": drive()}, path, same_vehicle=True)
    first, second = (each.traces["y"] for each in result.drives)
    assert [each.name for each in result.drives] == ["first", "second"]
    assert second.value[5] == pytest.approx(first.value[-1], abs=0.05) != first.value[5]
    assert second.is_ok.sum() > first.is_ok.sum() and result.cold["y"].rmse == pytest.approx(0, abs=1e-6)


def test_faults_are_tried_with_the_corrections_and_the_parking_of_the_replay(path, drive):
    drives = [drive(0.01, later).assign(c=0.25) for later in (0, 3600)]
    effects = edgevs.replay(drives, path, same_vehicle=True, correct="y@35", stress=True).stress
    (harmless,) = (effect for effect in effects if (effect.input, effect.fault) == ("c", "stuck"))
    assert harmless.ratio == pytest.approx(1, abs=1e-6)


def test_a_class_sensor_has_a_confusion_matrix(path, drive, tmp_path):
    classes = {"values": [-1, 0, 1], "names": ["Reverse", "Neutral", "Drive"]}
    own = shutil.copytree(path, tmp_path / "b")
    reseal(own / "manifest.json", lambda manifest: manifest["sensors"]["y"].update(classes=classes))
    truth = edgevs.replay(drive(), own).drives[0].traces["y"].value.copy()
    wrong = np.flatnonzero(truth == 0)[:15]
    truth[wrong[:10]], truth[wrong[10:]] = 1 + 1e-7, 2
    result = edgevs.replay(drive().assign(y=truth), own, out=tmp_path / "r.csv")
    for frame in (result.to_frame(), pd.read_csv(tmp_path / "r.csv")):
        assert set(frame["y:label"][frame["y"] == 0]) == {"Neutral"}
    found = result.confusion["y"]
    assert (found.classes, found.right) == (classes["names"], 1 - 15 / TICKS)
    assert (found.counts[2][1], found.counts[3][1]) == (10, 5)


def test_a_class_sensors_verdict_does_not_depend_on_its_codes_or_on_truth_that_is_no_class(path, drive, tmp_path):
    def replayed(middle, no_class):
        own = shutil.copytree(path, tmp_path / str(middle))
        classes = {"values": [-0.1, middle, 0.1], "names": [""] * 3}
        reseal(own / "manifest.json", lambda manifest: manifest["sensors"]["y"].update(classes=classes))
        truth = edgevs.replay(drive(), own).drives[0].traces["y"].value.copy()
        rows = np.flatnonzero(truth == middle)
        truth[rows[:10]], truth[rows[10:30]] = -0.1, no_class
        return edgevs.replay(drive().assign(y=truth), own)

    even, uneven = replayed(0, np.nan), replayed(0.09, 1.5)
    assert even.verdicts["y"].grade != "bad" and uneven.verdicts == even.verdicts
    trace = uneven.drives[0].traces["y"]  # the mean and the linear model are the middle class
    assert np.allclose(trace.linear, 0.09) and uneven.scores["y"].mean_rmse == pytest.approx(
        np.sqrt(np.mean((trace.truth - 0.09) ** 2))
    )
