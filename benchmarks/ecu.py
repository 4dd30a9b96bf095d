"""The generated C on real drives: what it needs on an emulated Cortex-M4F, and how near it comes to `replay`.

PYTHONPATH=tests python benchmarks/ecu.py BUNDLE DRIVES

It stops at the first drive with another status than that of `replay`.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from support import as_list, ecu

import edgevs
from edgevs_runtime.recordings.drives import Drive, open_drives


def readings_of_c(program: Path, drive: Drive) -> pd.DataFrame:
    batches = (ecu.candump(as_list(frames)) for source in drive.sources for frames in source.frames())
    return ecu.table_of(ecu.run(program, input="".join(batches).encode()).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("drives", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "c")
        edgevs.build(options.bundle, target="c", out=folder)
        print(ecu.run("make", "--silent", "-C", folder, "emulate").stderr)
        program = ecu.make(folder, flags=f"-O2 {ecu.STRICT}")
        for drive in open_drives(options.drives, []):
            files = [source.path for source in drive.sources]
            expected = ecu.replayed(options.bundle, files, Path(name, "readings.csv"))
            largest = ecu.assert_alike(readings_of_c(program, drive), expected)
            readings = len(expected) * (len(expected.columns) // 4)
            print(f"{files[0].name}: {readings:,} equal statuses, within {largest:.1e} standard deviations")


if __name__ == "__main__":
    main()
