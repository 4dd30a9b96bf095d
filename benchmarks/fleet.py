"""Training at a fleet's size, on simulated data.

python benchmarks/fleet.py hours      1,713 signals at 1 and at 10 hours: memory, and the time to store
python benchmarks/fleet.py sensors    512 sensors through train, export, replay and the daemon
python benchmarks/fleet.py stores     the store's format against Parquet and Zarr (needs zarr)
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import simulated_fleet
from peers import in_own_process, seconds

import edgevs
from edgevs.data.corpus import open_corpus, store_corpus

TRAIN = """
import time, edgevs
from edgevs.data.corpus import open_corpus, store_corpus
started = time.monotonic()
store_corpus(open_corpus("logs", "fleet.dbc", None, [], False))
print(f"stored in {time.monotonic() - started:.1f} s as {edgevs.cache().bytes / 1e9:.2f} GB", end=", ")
edgevs.train("logs", "fleet.dbc", sensors=["S0", "S1", "S2", "S3"], steps=300)
print(f"trained after {time.monotonic() - started:.0f} s")"""


def hours() -> None:
    for count in (1, 10):
        simulated_fleet.write(Path(str(count)), simulated_fleet.messages(1713, 1.0), 4 * count, 900)
        os.chdir(str(count))
        report, peak = in_own_process(TRAIN)
        print(f"{count} h: {report}; peak {peak:.0f} MB", flush=True)
        edgevs.cache(clear=True)
        os.chdir("..")


def sensors() -> None:
    simulated_fleet.write(Path(), simulated_fleet.messages(768, 0.1), 5, 120)
    os.rename("logs/drive5.log", "new.log")
    started = time.monotonic()
    trained = edgevs.train("logs", "fleet.dbc", sensors=[f"S{n}" for n in range(512)], max_inputs=4, steps=4000)
    print(f"trained {trained.parameters:,} parameters after {time.monotonic() - started:.0f} s", flush=True)
    edgevs.export()
    print(f"exported after {time.monotonic() - started:.0f} s", flush=True)
    r2 = [score.r2 for score in edgevs.replay("new.log").scores.values()]
    print(f"replayed after {time.monotonic() - started:.0f} s: median R² {np.median(r2):.3f}, lowest {min(r2):.3f}")
    served = set()
    edgevs.run(
        interface="virtual", duration=2, stdout=False, on_readings=lambda some: served.update(r.sensor for r in some)
    )
    print(f"the daemon serves {len(served)} sensors")


def stores() -> None:
    import pyarrow
    import pyarrow.parquet as parquet
    import zarr

    simulated_fleet.write(Path(), simulated_fleet.messages(1713, 1.0), 1, 200)
    corpus = open_corpus("logs", "fleet.dbc", None, [], False)
    store_corpus(corpus)
    (drive,), names = corpus.drives, list(corpus.signals)
    ((_, ticks),) = drive.read(names, 0, len(drive))
    values, some = ticks.values.T.astype(np.float32), list(range(0, len(names), 40))
    parquet.write_table(pyarrow.table(list(values), names), "t.parquet")
    array = zarr.create_array("t.zarr", data=values, chunks=(16, len(ticks)))
    np.save("t.npy", values)
    for name, read in {
        "t.npy": lambda: np.load("t.npy", "r")[some],
        "t.parquet": lambda: parquet.read_table("t.parquet", columns=[names[n] for n in some]),
        "t.zarr": lambda: array.oindex[some],
    }.items():
        size = sum(file.stat().st_size for file in [Path(name), *Path(name).rglob("*")])
        print(f"{name}: {len(some)} of {len(names)} signals in {1000 * seconds(read, 9):.2f} ms; {size / 1e6:.1f} MB")


with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)
    os.environ["EDGEVS_CACHE"] = f"{scratch}/cache"
    {"hours": hours, "sensors": sensors, "stores": stores}[sys.argv[1]]()
