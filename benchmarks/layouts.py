"""From each maker's download to the files that the tasks read. Each function gives their paths and contents."""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from tasks import RECORD_PERIOD

Files = Iterator[tuple[str, bytes]]


class Unusable(Exception):
    """A download is missing, or is not laid out as it was."""


class Downloads:
    """A folder with everything unpacked in it, at any depth."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files = sorted(path for path in folder.rglob("*") if path.is_file() and "__MACOSX" not in path.parts)

    def find(self, pattern: str) -> Path:
        """The one file whose path ends so."""
        found = [path for path in self._files if path.match(pattern)]
        if not found:
            raise Unusable(f"there is no {pattern} in {self._folder}")
        if any(path.read_bytes() != found[0].read_bytes() for path in found[1:]):
            raise Unusable(f"{pattern} fits files that differ, as {found[0]} and {found[-1]}. Keep only the maker's")
        return found[0]

    def read(self, pattern: str) -> bytes:
        return self.find(pattern).read_bytes()

    def matlab(self, pattern: str) -> dict[str, np.ndarray]:
        from scipy.io import loadmat

        return loadmat(self.find(pattern), squeeze_me=True)


def _csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def _clocked(table: pd.DataFrame, period: float) -> bytes:
    table = table.reset_index(drop=True)
    table.insert(0, "time", np.round(table.index * period, 6))
    return _csv(table)


# Logs of CAN

# By the log's name here: the day that it was published, its event, and the numbers in LOGS<n>/LOGS<n>.TXT.
RACE_CAR_LOGS = {
    ("20250608_throttle", "June7_2025_fixed_throttle_pull"): [(4, 1)],
    ("20250614_newmotor", "NewMotor"): [(91, 0)],
    ("20250614_regen", "June9_2025_RegenTesting"): [(42, 8)],
    ("20250619_mich_tech", "2025_Michigan_tech"): [(22, 0)],
    ("20250619_mich_test1", "mich_testing"): [(7, 0)],
    ("20250619_mich_test2", "mich_testing2"): [(8, 0)],
    ("20250621_mich_dynamic", "2025_Michigan_Dynamic"): [(14, 0)],
    ("20250628_postmich", "2025_PostMichigan_Testing"): [(13, 0)],
    ("20250802_pitt_evening", "Pitt_Shootout_Evening_Day_1"): [(14, 1), (15, 0)],
    ("20250805_pitt_autox", "Pitt_Shootout_Autocross"): [(2, 1), (12, 1), (20, 1), (23, 1), (24, 1)],
    ("20250822_rearwing", "Rear_Wing_Testing_*/WSB_R"): [(folder, 1) for folder in range(34, 40)],
    ("20250829_brechin", "Brechin Testing_and_Day Before Testing"): [(19, 1), (22, 2)],
}
_RACE_CAR_LINE = re.compile(r"([0-9A-F]{8})X([0-9A-F]{8})([0-9A-F]{16})")  # milliseconds, id, bytes
_SOME_EPOCH = 1_700_000_000  # the logger counts from its start
_LARGEST_STANDARD_ID = 0x7FF


def race_car(downloads: Downloads) -> Files:
    """Every fourth log tests, from the third on."""
    yield "2024CAR.dbc", downloads.read("scripts/2024CAR.dbc")
    logs = [(*event, *numbers) for event, own in RACE_CAR_LOGS.items() for numbers in own]
    for place, (name, event, folder, file) in enumerate(logs):
        part = "test" if place % 4 == 2 else "train"
        source = downloads.find(f"{event}/LOGS{folder}/LOGS{file}.TXT")
        yield f"{part}/{name}_{folder:02}_{file:02}.log.gz", "".join(_candump_lines(source)).encode()


def _candump_lines(source: Path) -> Iterator[str]:
    for number, line in enumerate(source.read_text("latin-1").upper().split(), 1):
        if not (fields := _RACE_CAR_LINE.fullmatch(line)):
            raise Unusable(f"{source}, line {number}: this is no frame of the race car's logger")
        seconds, milliseconds = divmod(int(fields[1], 16), 1000)
        frame_id = fields[2] if int(fields[2], 16) > _LARGEST_STANDARD_ID else fields[2][-3:]
        yield f"({_SOME_EPOCH + seconds}.{milliseconds:03}000) can0 {frame_id}#{fields[3]}\n"


def road_car(downloads: Downloads) -> Files:
    yield "OBD-v4.4.dbc", downloads.read("obd2-dbc/OBD-v4.4.dbc")
    yield "canmod-gps.dbc", downloads.read("matlab-basics/dbc_files/canmod-gps.dbc")
    for part, session, splits in (("train", 165, 6), ("test", 164, 5)):
        for split in range(1, splits + 1):
            source = f"LOG_datastore/3BA199E2/{session:08}/{split:08}-*.MF4"
            yield f"{part}/s{session}_{split:02}.MF4", downloads.read(source)


# Tables

_CELL_TESTS = {
    "n20degC": ("LA92", "UDDS", "US06"),
    "n10degC": ("LA92", "UDDS", "US06"),
    "0degC": ("LA92", "US06"),
    "10degC": ("US06",),
    "25degC": ("LA92", "US06"),
    "40degC": ("LA92", "US06"),
}
_CELL_LACKS = {("0degC", "Mixed3"), ("10degC", "Mixed3")}
_CELL_AMPERE_HOURS, _CELL_ROWS_A_SECOND = 3.0, 10


def cell(downloads: Downloads) -> Files:
    """Mixed cycles train, and standard ones test."""
    for temperature, tests in _CELL_TESTS.items():
        for cycle in (*(f"Mixed{number}" for number in range(1, 9)), *tests):
            if (temperature, cycle) not in _CELL_LACKS:
                table = _cell_run(downloads.find(f"{temperature}/*_{cycle}.csv"))
                yield f"{'test' if cycle in tests else 'train'}/{temperature}_{cycle}.csv.gz", _csv(table)


def _cell_run(source: Path) -> pd.DataFrame:
    """The tester writes a description, the columns' names, their units, and then the rows."""
    _, first_name, rest = source.read_text("latin-1").replace("\0", "").partition("Time Stamp,")
    if not first_name:
        raise Unusable(f"{source} has no line that starts with 'Time Stamp'")
    rows = pd.read_csv(io.StringIO(first_name + rest), skiprows=[1], index_col=False)[::_CELL_ROWS_A_SECOND]
    steps = pd.to_timedelta(rows["Prog Time"]).dt.total_seconds().diff().round().clip(lower=1)  # one run has a gap
    table = rows[["Voltage", "Current", "Temperature"]].round({"Temperature": 3})
    table.insert(0, "time", steps.fillna(0).cumsum().astype(int))
    return table.assign(SOC=(100 * (1 + rows["Capacity"] / _CELL_AMPERE_HOURS)).round(4))


_ENGINE_COLUMNS = ["speed", "load", "lambda", "ignition_angle", "fuel_cutoff"]
_ENGINE_COLUMNS += ["particle_number", "CO", "CO2", "HC", "NOx", "O2", "T_exhaust_manifold", "T_catalyst"]


def engine(downloads: Downloads) -> Files:
    """With its makers' split, but for their run 65."""
    for part, runs in (("train", [*range(10, 20), *range(30, 40)]), ("test", range(53, 65))):
        for run in runs:
            table = pd.read_csv(downloads.find(f"gengine1/raw_{run:06}_measurement_000000.csv"), header=None)
            yield f"{part}/run_{run}.csv.gz", _clocked(table.set_axis(_ENGINE_COLUMNS, axis=1).round(4), 0.1)


def electric_car(downloads: Downloads) -> Files:
    """All summer trips and the earlier winter ones train. Ten of the 70 are left out, as in our figures."""
    summer = [f"A{number:02}" for number in range(1, 33)]
    winter = [f"B{number:02}" for number in (2, 3, 5, 6, 11, 13, *range(16, 29))]
    tests = [f"B{number}" for number in (*range(29, 36), 37, 38)]
    for part, trips in (("train", summer + winter), ("test", tests)):
        for trip in trips:
            yield f"{part}/Trip{trip}.csv.gz", downloads.read(f"Trip{trip}.csv")


_FERRARI_SIGNALS = ("axCG", "axCGFilt", "ayCG", "ayCGFilt", "delta", "deltaFL", "deltaFR", "vx", "vy")
_FERRARI_SIGNALS += ("yawAngAcc", "yawAngAccFilt", "yawRate", "yawRateFilt")
_FERRARI_TRAINING_SHARE = 0.7


def ferrari(downloads: Downloads) -> Files:
    def signal(name: str) -> np.ndarray:
        return np.loadtxt(downloads.find(f"20140222_01_01_03_250lm/{name}.txt"))

    table = pd.DataFrame({"time": signal("t").round(2)} | {name: signal(name) for name in _FERRARI_SIGNALS})
    table["beta_deg"] = np.degrees(signal("beta_true")).round(5)
    cut = int(_FERRARI_TRAINING_SHARE * len(table))
    yield "train/250lm_first385s.csv.gz", _csv(table[:cut])
    yield "test/250lm_last165s.csv.gz", _csv(table[cut:])


def motorcycle(downloads: Downloads) -> Files:
    yield "train/qualifying1.csv.gz", downloads.read("kwalifikacje1.csv")
    sessions = ("train/practice1", "fp1/FP1", 4), ("train/practice2", "fp2/FP2", 7), ("test/race", "r/RACE", 6)
    for name, stem, laps in sessions:
        table = pd.concat(pd.read_csv(downloads.find(f"{stem}_{lap}.csv"), dtype=str) for lap in range(1, laps + 1))
        yield f"{name}.csv.gz", _csv(table.drop_duplicates("Time"))  # a row between two laps is in both


def roads(downloads: Downloads) -> Files:
    yield "los_speed.csv.gz", downloads.read("data/los_speed.csv")


# System identification, with the splits of the package nonlinear_benchmarks

_MILLIVOLTS = 1000


def _records(columns: Mapping[str, np.ndarray], parts: Iterable[tuple[str, int, int | None]]) -> Files:
    table = pd.DataFrame(columns)
    for name, start, stop in parts:
        yield f"{name}.csv.gz", _clocked(table[start:stop], RECORD_PERIOD)


def silverbox(downloads: Downloads) -> Files:
    found = downloads.matlab("SNLS80mV.mat")
    parts = [("train/multisine", 40_650, 105_712), ("test/multisine", 105_712, 127_400)]
    parts += [("test/arrow_full", 100, 40_575), ("test/arrow_no_extrapolation", 100, 32_100)]
    return _records({"u": _MILLIVOLTS * found["V1"], "y": _MILLIVOLTS * found["V2"]}, parts)


def wiener_hammerstein(downloads: Downloads) -> Files:
    found = downloads.matlab("WienerHammerBench[mM]ark.mat")
    columns = {"u": _MILLIVOLTS * found["uBenchMark"], "y": _MILLIVOLTS * found["yBenchMark"]}
    return _records(columns, [("train/train", 5_200, 105_200), ("test/test", 105_200, 184_000)])


def cascaded_tanks(downloads: Downloads) -> Files:
    found = downloads.matlab("dataBenchmark.mat")
    for name, suffix in (("train/train", "Est"), ("test/test", "Val")):
        yield from _records({"u": found[f"u{suffix}"], "y": found[f"y{suffix}"]}, [(name, 0, None)])


def coupled_drives(downloads: Downloads) -> Files:
    found = downloads.matlab("DATAUNIF.MAT")
    for name, number in (("low", 11), ("high", 12)):
        parts = [(f"train/{name}", 0, 400), (f"test/{name}", 400, None)]
        yield from _records({"u": found[f"u{number}"], "y": found[f"z{number}"]}, parts)


def f16(downloads: Downloads) -> Files:
    training = [f"{kind}_Level{level}" for kind in ("FullMSine", "SineSw") for level in (1, 3, 5, 7)]
    sources = {f"train/{name}": name for name in training} | {"test/FullMSine_Level6": "FullMSine_Level6_Validation"}
    for name, source in sources.items():
        found = downloads.matlab(f"F16Data_{source}.mat")
        accelerations = {f"acc{number}": own for number, own in enumerate(found["Acceleration"], 1)}
        yield from _records({"force": found["Force"]} | accelerations, [(name, 0, None)])
