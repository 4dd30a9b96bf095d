"""The generated C on real drives: what it needs on an emulated Cortex-M4F, and how near it comes to `replay`.

PYTHONPATH=tests python benchmarks/ecu.py BUNDLE DRIVES

Logs go through the C's own `replay`, and tables through the FMU. It stops at the first status that differs.
"""

import argparse
import tempfile
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
from support import as_list, ecu
from support.fmu import Stepper

import edgevs
from edgevs_runtime.bundle.folder import Bundle
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.recordings.drives import Drive, open_drives


def readings_of_c(program: Path, drive: Drive) -> pd.DataFrame:
    batches = (ecu.candump(as_list(frames)) for source in drive.sources for frames in source.frames())
    return ecu.table_of(ecu.run(program, input="".join(batches).encode()).stdout)


def readings_of_fmu(unpacked: str, drive: Drive, period: int) -> pd.DataFrame:
    stepper = Stepper(unpacked)
    names = [name for name, variable in stepper.variables.items() if variable.causality == "input"]
    rows = [
        np.column_stack([ticks.times(period), np.where(ticks.ages == 0, ticks.values, np.nan)])
        for ticks in drive.ticks(names, period)
    ]
    return stepper.through(pd.DataFrame(np.concatenate(rows), columns=["time", *names]), period / SECOND)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("drives", type=Path)
    options = parser.parse_args()
    period = Bundle(options.bundle).manifest.period_us
    drives = open_drives(options.drives, [])
    with tempfile.TemporaryDirectory() as name:
        folder, fmu = Path(name, "c"), Path(name, "sensors.fmu")
        edgevs.build(options.bundle, target="c", out=folder)
        print(ecu.run("make", "--silent", "-C", folder, "emulate").stderr)
        if drives[0].is_table:
            edgevs.build(options.bundle, target="fmu", out=fmu)
            unpacked = fmpy.extract(fmu, Path(name, "unpacked"))
        else:
            program = ecu.make(folder, flags=f"-O2 {ecu.STRICT}")
        for drive in drives:
            files = [source.path for source in drive.sources]
            found = readings_of_fmu(unpacked, drive, period) if drive.is_table else readings_of_c(program, drive)
            largest = ecu.assert_alike(found, ecu.replayed(options.bundle, files, Path(name, "readings.csv")))
            readings = len(found) * (len(found.columns) // 4)
            print(f"{files[0].name}: {readings:,} equal statuses, within {largest:.1e} standard deviations")


if __name__ == "__main__":
    main()
