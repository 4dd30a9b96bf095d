"""Prepares the public data for scoring.py and accuracy.py.

python benchmarks/public_data.py                           says who made each set, and where to download it
python benchmarks/public_data.py DOWNLOADS DATA [SET ...]  converts what is unpacked in DOWNLOADS

It downloads nothing, since some makers want a login or an agreement. It has been tried on made-up files in the makers'
layouts, and not on the downloads themselves.
"""

import argparse
import gzip
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import layouts
from layouts import Downloads, Files, Unusable

from edgevs_runtime.base.atomic import new_folder
from edgevs_runtime.base.errors import EdgevsError, first_line

_CREDIT = "CREDIT.txt"
_UNKNOWN_TERMS = "see the maker's page; do not pass it on"
_SYSTEM_IDENTIFICATION = "https://www.nonlinearbenchmark.org"


@dataclass(frozen=True)
class DataSet:
    folder: str
    convert: Callable[[Downloads], Files]
    makers: str
    download: str
    terms: str = _UNKNOWN_TERMS

    def __str__(self) -> str:
        return f"Made by: {self.makers}\nDownload: {self.download}\nTerms: {self.terms}\n"


def _github(repository: str, commit: str) -> str:
    return f"https://github.com/{repository}/archive/{commit}.zip"


SETS = {
    "fsae": DataSet(
        "drives/fsae_ev",
        layouts.race_car,
        "University of Waterloo Formula Electric",
        _github("UWaterloo-Formula-Electric/CAN_logs", "a6a47cff2b78"),
    ),
    "obd2": DataSet(
        "drives/obd2_car",
        layouts.road_car,
        "CSS Electronics",
        _github("CSS-Electronics/api-examples", "f7932bacb296")
        + " and "
        + _github("CSS-Electronics/can-bus-reverse-engineering-skills", "1c3913095cbf"),
        "MIT",
    ),
    "roads": DataSet(
        "tables", layouts.roads, "the authors of T-GCN, from Los Angeles", _github("lehaifeng/T-GCN", "219a2346f5bf")
    ),
    "battery": DataSet(
        "runs/lg_cell",
        layouts.cell,
        "P. Kollmeyer and others, McMaster University",
        "https://data.mendeley.com/datasets/cp3473x7xv/3",
    ),
    "engine": DataSet(
        "runs/gasoline_engine",
        layouts.engine,
        "Bosch Research",
        _github("boschresearch/Bosch-Engine-Datasets", "16d1bae048f5"),
        "CC BY-SA 4.0",
    ),
    "i3": DataSet(
        "runs/bmw_i3",
        layouts.electric_car,
        "M. Steinstraeter, J. Buberger and D. Trifonov, TU Munich",
        "https://ieee-dataport.org/open-access/battery-and-heating-data-real-driving-cycles",
    ),
    "sideslip": DataSet(
        "runs/ferrari_250lm",
        layouts.ferrari,
        "the Revs Program at Stanford; the download is an extract by others",
        _github("MBDS/sideslip-angle-vehicle-estimation", "0446c7659152"),
    ),
    "motorcycle": DataSet(
        "runs/race_motorcycle",
        layouts.motorcycle,
        "P. Wyszyński and G. Strama",
        _github("grzstr/electric_motor_temp_predict", "e77a8e2b8da8"),
    ),
    "silverbox": DataSet("records/silverbox", layouts.silverbox, "T. Wigren and J. Schoukens", _SYSTEM_IDENTIFICATION),
    "wiener_hammerstein": DataSet(
        "records/wiener_hammerstein",
        layouts.wiener_hammerstein,
        "J. Schoukens, J. Suykens and L. Ljung",
        f"{_SYSTEM_IDENTIFICATION} (the benchmark of 2009)",
    ),
    "cascaded_tanks": DataSet(
        "records/cascaded_tanks",
        layouts.cascaded_tanks,
        "M. Schoukens, P. Mattsson, T. Wigren and J.-P. Noël",
        _SYSTEM_IDENTIFICATION,
    ),
    "ced": DataSet(
        "records/ced",
        layouts.coupled_drives,
        "T. Wigren and M. Schoukens",
        f"{_SYSTEM_IDENTIFICATION} (Coupled Electric Drives)",
    ),
    "f16": DataSet("records/f16", layouts.f16, "J.-P. Noël and M. Schoukens", _SYSTEM_IDENTIFICATION),
}


def prepare(data_set: DataSet, downloads: Downloads, data: Path) -> int:
    """The whole set or nothing. Gives how many files it has."""
    count = 0
    (data / data_set.folder).parent.mkdir(parents=True, exist_ok=True)
    with new_folder(data / data_set.folder, _prepared_earlier) as folder:
        for name, content in data_set.convert(downloads):
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(gzip.compress(content, 1, mtime=0) if name.endswith(".gz") else content)
            count += 1
        (folder / _CREDIT).write_text(str(data_set), "utf-8")
    return count


def _prepared_earlier(folder: Path) -> set[str]:
    return {entry.name for entry in folder.iterdir()} if (folder / _CREDIT).exists() else set()


def main() -> None:
    parser = argparse.ArgumentParser(description="Prepare the public data from its makers' downloads.")
    parser.add_argument("downloads", type=Path, nargs="?", help="a folder with the downloads, unpacked")
    parser.add_argument("data", type=Path, nargs="?", help="the folder to fill")
    parser.add_argument("sets", nargs="*", help=f"of {', '.join(SETS)}. Default: all")
    arguments = parser.parse_args()
    if arguments.downloads is None:
        print(*(f"{name}\n{data_set}" for name, data_set in SETS.items()), sep="\n")
        return
    if arguments.data is None or not set(arguments.sets) <= set(SETS):
        parser.error(f"give DOWNLOADS and DATA, and then any of {', '.join(SETS)}")
    downloads, failures = Downloads(arguments.downloads), 0
    for name in arguments.sets or SETS:
        try:
            print(f"{name}: {prepare(SETS[name], downloads, arguments.data)} files, made by {SETS[name].makers}")
        except (Unusable, KeyError, ValueError) as error:  # the last two come from a file with other columns
            print(f"{name}: {first_line(error)}. Download and unpack {SETS[name].download}", file=sys.stderr)
            failures += 1
        except (EdgevsError, OSError) as error:
            sys.exit(f"{name}: {error}")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main()
