"""How time and memory grow with ten times the data or the sensors, on simulated logs.

python benchmarks/fleet.py hours      train on 1,713 signals, at 1 and at 10 hours
python benchmarks/fleet.py replay     replay 8 sensors at 10 Hz, on one drive of 1 hour and one of 10 (needs a compiler)
python benchmarks/fleet.py sensors    51 and 512 sensors through train, export, replay and the daemon
python benchmarks/fleet.py stores     the store's format against Parquet and Zarr (needs zarr)

Each job runs at each size in a process of its own, with an empty cache. Its imports count.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import simulated_fleet
from growth import Growth
from peers import seconds

import edgevs
from edgevs.simulator import bus

MOST_SENSORS, CANDIDATES = 512, 256
TRAIN = """
trained = edgevs.train("{logs}", "{dbc}", sensors={sensors}, exclude={exclude}, steps={steps}, out="model{size}")
print(f"{{trained.parameters:,}} parameters")"""
EXPORT = """
graphs = edgevs.export("model{size}", out="bundle{size}")
print(f"{{sum(graph.bytes for graph in graphs) / 1e6:.1f}} MB of graphs")"""
REPLAY = """
scores = edgevs.replay("{log}", "{bundle}").scores.values()
r2, ticks = sorted(score.r2 for score in scores), min(score.ticks for score in scores)
print(f"{{ticks:,}} ticks; median R² {{r2[len(r2) // 2]:.3f}}, lowest {{r2[0]:.3f}}")"""
DAEMON = """
from played_daemon import play
print(f"{{play('bundle{size}', 'new.log', 300):,}} readings")"""


def names(start: int, stop: int) -> list[str]:
    return [f"S{number}" for number in range(start, stop)]


def hours(options: argparse.Namespace) -> None:
    growth = Growth("hours")
    for size in options.sizes or (1, 10):
        simulated_fleet.write(Path(str(size)), simulated_fleet.messages(1713, 1.0), 4 * size, 900)
        files = {"logs": f"{size}/logs", "dbc": f"{size}/fleet.dbc"}
        code = TRAIN.format(**files, sensors=names(0, 4), exclude=[], steps=options.steps, size=size)
        growth.measure("train", size, code)
    growth.print_ratios()


def replay(options: argparse.Namespace) -> None:
    growth, layout = Growth("hours"), simulated_fleet.messages(60, 0.1)
    simulated_fleet.write(Path(), layout, 4, 120)
    edgevs.train("logs", "fleet.dbc", sensors=names(0, 8), steps=options.steps or 200)
    edgevs.export()
    edgevs.build(target="cpu")
    for size in options.sizes or (1, 10):
        simulated_fleet.write_long_drive(Path("long.log"), layout, size)
        growth.measure("replay", size, REPLAY.format(log="long.log", bundle="bundle"))
    growth.print_ratios()


def sensors(options: argparse.Namespace) -> None:
    """Both sizes have the same logs and candidates. Each has a database of the messages that it needs."""
    growth = Growth("sensors")
    layout = simulated_fleet.messages(MOST_SENSORS + CANDIDATES, 0.1)
    simulated_fleet.write(Path(), layout, 5, 120)
    os.rename("logs/drive5.log", "new.log")
    for size in options.sizes or (MOST_SENSORS // 10, MOST_SENSORS):
        unused = set(names(size, MOST_SENSORS))
        needed = [message for message in layout if any(field.name not in unused for field in message.fields)]
        Path("fleet.dbc").write_text(bus.dbc_text(needed))
        exclude = [field.name for message in needed for field in message.fields if field.name in unused]
        asked = {"sensors": names(0, size), "exclude": exclude, "steps": options.steps}
        growth.measure("train", size, TRAIN.format(logs="logs", dbc="fleet.dbc", size=size, **asked))
        growth.measure("export", size, EXPORT.format(size=size))
        growth.measure("replay", size, REPLAY.format(log="new.log", bundle=f"bundle{size}"))
        growth.measure("daemon", size, DAEMON.format(size=size))
    growth.print_ratios()


def stores(options: argparse.Namespace) -> None:
    import pyarrow
    import pyarrow.parquet as parquet
    import zarr

    from edgevs.data.corpus import open_corpus, store_corpus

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


def main() -> None:
    benchmarks = {"hours": hours, "replay": replay, "sensors": sensors, "stores": stores}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--sizes", type=int, nargs=2, metavar=("SMALL", "LARGE"), help="other hours or sensors")
    parser.add_argument("--steps", type=int, help="of a training, in place of the default")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="work in this new folder, and leave it")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.keep:
            options.keep.mkdir(parents=True)
        os.chdir(options.keep or scratch)
        os.environ["EDGEVS_CACHE"] = f"{scratch}/cache"
        benchmarks[options.benchmark](options)


if __name__ == "__main__":
    main()
