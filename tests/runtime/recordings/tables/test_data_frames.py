import numpy as np
import pandas as pd
import pytest

import edgevs
from edgevs.data.corpus import open_corpus
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.streams import fingerprint
from edgevs_runtime.recordings.paths import as_paths

SECONDS = np.arange(30) / 4
SIGNALS = pd.DataFrame({"Speed": np.arange(30) % 7 + 0.5, "Gear": np.arange(30) % 3})
TIMED = SIGNALS.assign(time=SECONDS)
DATES = pd.to_datetime(SECONDS + 1.7e9, unit="s")
FORMS = {
    "a column": TIMED,
    "a named index": TIMED.set_index("time"),
    "an index of seconds": SIGNALS.set_axis(SECONDS),
    "an index of durations": SIGNALS.set_axis(pd.to_timedelta(SECONDS, "s")),
    "an index of dates with a zone": SIGNALS.set_axis(DATES.tz_localize("Europe/Berlin")),
    "row numbers that are left over": TIMED.set_axis(np.arange(30)[::-1] * 3),
    "nullable types": TIMED.convert_dtypes(),
    "categories and objects": TIMED.astype({"Gear": "category", "Speed": object}),
    "a row per reading": TIMED.melt("time").set_index(["time", "variable"]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_saved", [False, True], ids=["in memory", "as Parquet"])
def test_the_time_may_be_the_index_or_a_column(tmp_path, form, is_saved):
    table, before = FORMS[form], FORMS[form].copy()
    if is_saved:
        table.to_parquet(tmp_path / "t")
    edgevs.decode(tmp_path / "t" if is_saved else table, out=tmp_path / "out.csv")
    decoded = pd.read_csv(tmp_path / "out.csv")
    pd.testing.assert_frame_equal(decoded.drop(columns="time"), SIGNALS)
    assert np.diff(decoded.time) == pytest.approx(0.25)
    pd.testing.assert_frame_equal(table, before)


def test_drives_are_named_by_their_place_or_their_key(tmp_path):
    TIMED.to_csv(tmp_path / "t.csv", index=False)
    drives = edgevs.inspect([TIMED, tmp_path / "t.csv", TIMED[:9]]).drives
    assert [drive.files[0] for drive in drives] == ["DataFrame 1", str(tmp_path / "t.csv"), "DataFrame 3"]
    assert [(d.files, d.frames) for d in edgevs.inspect({"run07": TIMED[:9]}).drives] == [(["run07"], 9)]


def test_a_data_frame_is_known_by_its_content():
    changed = TIMED.copy()
    changed.loc[29, "Speed"] += 1e-9
    others = [changed, TIMED.rename(columns={"Gear": "Mode"}), TIMED.set_axis(SECONDS)]
    first, copy, *rest = map(fingerprint, as_paths([TIMED, TIMED.copy(), *others]))
    assert first == copy and len({first, *rest}) == 4


@pytest.mark.parametrize(
    ("given", "cause"),
    [(pd.DataFrame(), "DataFrame 1: it has no rows"), (TIMED.Speed, "Give paths or pandas"), (7, "Give paths or")],
)
def test_what_is_no_table_is_refused(given, cause):
    with pytest.raises(EdgevsError, match=cause):
        edgevs.inspect(given)


def test_data_frames_train_and_replay_and_the_cache_goes_by_content(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path / "cache"))
    inputs = np.random.default_rng(0).normal(size=(4, 600)).cumsum(axis=1)
    drives = [pd.DataFrame({"x": x}, pd.to_timedelta(np.arange(600) * 100, "ms")) for x in inputs]
    references = [(2 * drive).rename(columns={"x": "y"}) for drive in drives]
    edgevs.train(drives[:3], sensors=["y"], reference=references[:3], out=tmp_path / "model", settings={"steps": 5})
    edgevs.export(tmp_path / "model", out=tmp_path / "bundle")
    result = edgevs.replay([drives[3], drives[0].copy()], tmp_path / "bundle", reference=[references[3], references[0]])
    assert result.drives[0].traces["y"].truth == pytest.approx(2 * inputs[3], abs=1e-4)
    assert "DataFrame 2 was in the training set" in caplog.text and "DataFrame 1 was in" not in caplog.text

    before, same = (open_corpus(table, [], None, [], False).drives[0] for table in (drives[0], drives[0].copy()))
    drives[0].iloc[-1] = 1e3
    assert before.folder == same.folder != open_corpus(drives[0], [], None, [], False).drives[0].folder
