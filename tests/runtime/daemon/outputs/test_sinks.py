import json
import math
import threading

import pytest
from support import TORQUE, wait_for

import edgevs
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.outputs.sinks import RotatingFile, Sink, json_lines
from edgevs_runtime.serving.readings import ClassReading


def test_a_slow_sink_loses_its_oldest_records_and_counts_those():
    written, release = [], threading.Event()
    sink = Sink("slow", lambda records: (written.extend(records), release.wait()), depth=2)
    sink.put(["first"])
    wait_for(lambda: written)
    for records in (["a", "b", "c"], ["d"], ["e"]):
        sink.put(records)
    release.set()
    wait_for(lambda: len(written) == 3)
    sink.close()
    assert (written, sink.lost) == (["first", "d", "e"], 3)


def test_files_rotate_and_keep_the_newest(tmp_path):
    write = RotatingFile(config.File(str(tmp_path / "r"), max_megabytes=0.001, keep=2))
    for value in range(1, 101):
        write([edgevs.Reading(1.0, TORQUE, value, value - 2, value + 2, "ok")])
    assert sorted(path.name for path in tmp_path.iterdir() if path.stat().st_size <= 1000) == ["r", "r.1", "r.2"]
    values = [
        json.loads(line)["value"] for name in ("r.2", "r.1", "r") for line in (tmp_path / name).read_text().splitlines()
    ]
    assert values == list(range(101 - len(values), 101))


def test_each_line_is_the_json_of_its_record():
    usual = edgevs.Reading(1.7e9 + 0.1, 'Öl "A"\n', 1e-7, -2.0, 1e22, "ok")
    records = [usual, usual._replace(faults=("a", "b")), usual._replace(value=None, low=None, high=None)]
    records.append(ClassReading.of(usual, "Eco"))
    assert json_lines(records).decode().splitlines() == [json.dumps(record.as_dict()) for record in records]
    with pytest.raises(ValueError, match="not JSON compliant"):
        json_lines([usual._replace(high=math.inf)])
