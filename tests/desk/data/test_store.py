import shutil
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from support import TORQUE, without_ids, write_table

import edgevs
from edgevs.data import corpus as corpus_module
from edgevs.data import examples, store
from edgevs.data.corpus import open_corpus, store_corpus
from edgevs.data.examples import ExampleSource
from edgevs.data.splitting import Stretch
from edgevs_runtime.ticks.history import History, Limits, Window

NAMES = ["Trip.Odometer", "Chassis.Speed"]


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGEVS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(store, "CHUNK_TICKS", 400)


def stored(files, car, period=None):
    corpus = open_corpus(files, car / "car.dbc", period, [], False)
    store_corpus(corpus)
    return corpus


def values_of(drive):
    return np.concatenate([ticks.values for _, ticks in drive.read(NAMES, 0, len(drive))])


def test_training_sees_the_windows_that_the_runtime_makes(car):
    corpus, window = stored(car / "logs/drive1.log", car), Window(3, (50,))
    limits = dict(zip(NAMES, [Limits(0, 1, 100, as_rate=True), Limits(0, 200, 5)], strict=True))
    drawn = ExampleSource(corpus, window, 2, limits, {TORQUE: Limits(-999, 999, 5)}).draw([Stretch(0, 700, 1300, 0)])
    blocks = list(corpus.drives[0].drive.ticks([*NAMES, TORQUE], corpus.period))
    history = History(window, list(limits.values()))
    live = np.concatenate([history.push(part).windows for block in blocks for part in block.parts(1, 2)])
    assert drawn.windows == pytest.approx(live[700:1300], rel=1e-5, abs=1e-6)
    assert drawn.truths[:, 0, -1] == pytest.approx(np.concatenate([b.values[:, 2] for b in blocks])[702:1302], abs=1e-4)


def test_a_draw_keeps_to_its_budget(car, monkeypatch):
    monkeypatch.setattr(examples, "BUDGET", 4000)
    source = ExampleSource(
        stored(car / "logs", car), Window(3), 0, {NAMES[1]: Limits(0, 200, 5)}, {TORQUE: Limits(-999, 999, 5)}
    )
    first, second = (source.draw([Stretch(n, 0, 1400, n) for n in range(4)], [seed]) for seed in (0, 1))
    assert len(first) == 500 and not first.is_complete and not np.array_equal(first.windows, second.windows)


def test_logs_are_cached_by_content_database_and_period(car, tmp_path):
    stored(car / "logs/drive1.log", car)
    renamed = shutil.copy(car / "logs/drive1.log", tmp_path / "renamed.log")
    assert [d.is_stored for d in open_corpus([renamed, car / "new.log"], car / "car.dbc", None, [], False).drives] == [
        True,
        False,
    ]
    (tmp_path / "b.dbc").write_text((car / "car.dbc").read_text().replace("(0.1,0)", "(0.2,0)"))
    assert not open_corpus(renamed, tmp_path / "b.dbc", None, [], False).drives[0].is_stored
    assert not open_corpus(renamed, car / "car.dbc", 0.2, [], False).drives[0].is_stored
    (tmp_path / "cache/ticks/mine.txt").write_text("not the cache's")
    assert edgevs.cache().drives == 1 and edgevs.cache().bytes > 100_000
    assert edgevs.cache(clear=True).bytes == 0 and (tmp_path / "cache/ticks/mine.txt").exists()


@pytest.mark.parametrize("harm", ["no index", "bad index", "no chunk", "short chunk", "flipped bits"])
def test_a_damaged_or_half_written_entry_is_rebuilt(car, harm):
    (drive,) = stored(car / "new.log", car).drives
    expected, file = values_of(drive), drive.folder / ("index" if "index" in harm else "1.npy")
    content = file.read_bytes()
    file.unlink()
    if not harm.startswith("no"):
        file.write_bytes(
            content[:500] if "short" in harm else content[:300] + bytes(byte ^ 1 for byte in content[300:])
        )
    assert np.array_equal(values_of(stored(car / "new.log", car).drives[0]), expected, equal_nan=True)


def test_two_trainings_can_fill_the_cache_at_once(car):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: values_of(stored(car / "logs", car).drives[2]), range(2))
    assert np.array_equal(first, second, equal_nan=True) and edgevs.cache().drives == 4


def test_too_little_disk_is_said_before_decoding(car, monkeypatch):
    monkeypatch.setattr(corpus_module.shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(edgevs.EdgevsError, match=r"need 0.00\d+ GB"):
        stored(car / "logs", car)


def test_an_unreadable_log_is_named_and_can_be_skipped_and_differing_logs_train_together(car, tmp_path, caplog):
    logs = shutil.copytree(car / "logs", tmp_path / "logs")
    (logs / "broken.log").write_text("oops\n")
    shutil.copy(logs / "drive3.log", logs / "twin.log")
    without_ids(logs / "drive1.log", logs / "drive1.log", "0A0")
    without_ids(logs / "drive2.log", logs / "drive2.log", "0B0")
    options = {"sensors": [TORQUE], "steps": 60, "out": tmp_path / "m"}
    with pytest.raises(edgevs.EdgevsError, match=r"broken\.log.*--skip-unreadable"):
        edgevs.train(logs, car / "car.dbc", **options)
    assert edgevs.train(logs, car / "car.dbc", skip_unreadable=True, **options).sensors[TORQUE].beats_mean
    assert "broken.log" in caplog.text and "twin.log is a copy" in caplog.text


def test_stale_truths_stay_out_of_the_examples(tmp_path):
    sparse = np.where(np.arange(200) % 10 == 0, np.arange(200), np.nan)
    corpus = open_corpus(write_table(tmp_path / "t.csv", a=np.arange(200), y=sparse), [], None, [], False)
    drawn = ExampleSource(corpus, Window(1), 0, {"a": Limits(0, 999, 5)}, {"y": Limits(0, 999, 100)}).draw(
        [Stretch(0, 0, 200, 0)]
    )
    assert drawn.truths.ravel().tolist() == drawn.windows[:, 0, 0].tolist() == list(range(0, 200, 10))
