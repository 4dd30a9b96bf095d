import errno
import os
import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import TORQUE

import edgevs
from edgevs_runtime.replay import spill
from edgevs_runtime.replay.traces import Trace
from edgevs_runtime.serving.readings import Faults


@pytest.fixture
def spilling(monkeypatch):
    """From now on everything is spilled, and into many files."""

    def start():
        monkeypatch.setattr(spill, "IN_MEMORY", 0)
        monkeypatch.setattr(spill, "_FILE_BYTES", 20_000)

    return start


def resident_megabytes():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def test_a_replay_on_disk_gives_what_one_in_memory_does(car, bundle, spilling):
    files = [car / "new.log", sorted((car / "logs").iterdir())[0]]
    in_memory = edgevs.replay(files, bundle, limits=["within=5@90%"])
    spilling()
    on_disk = edgevs.replay(files, bundle, limits=["within=5@90%"])
    assert on_disk.as_dict() == in_memory.as_dict() and on_disk.to_frame().equals(in_memory.to_frame())
    trace = on_disk.drives[0].traces[TORQUE]
    assert np.array_equal(pickle.loads(pickle.dumps(trace)).value, trace.value, equal_nan=True)


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="it needs Linux")
def test_paging_out_frees_the_memory_and_keeps_what_was_written():
    array = spill.Spill().empty((4, 1_000_000), float)
    array[:] = np.arange(4)[:, None]
    before = resident_megabytes()
    spill.page_out(array[2, 5:])
    assert before - resident_megabytes() > 25
    assert array.sum() == 6_000_000


def test_a_full_disk_is_refused_in_one_line(car, bundle, spilling, monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    spilling()
    monkeypatch.setattr(os, "posix_fallocate", no_room, raising=False)
    with pytest.raises(edgevs.EdgevsError, match="Make room, or set TMPDIR"):
        edgevs.replay(car / "new.log", bundle)


def test_joined_traces_keep_each_ticks_inputs_at_fault():
    late, frozen = Faults(("a",), ("late",)), Faults(("b",), ("frozen",))
    plain = Trace(*np.zeros((6, 2)))
    first = replace(plain, _fault_numbers=np.array([1, 0]), _fault_table=(Faults(), late))
    second = replace(plain, _fault_table=(frozen,))
    joined = Trace.joined([first, plain, second])
    assert joined._faults.tolist() == [late, Faults(), Faults(), Faults(), frozen, frozen]
    assert joined.at(np.array([4, 0]))._faults.tolist() == [frozen, late]
