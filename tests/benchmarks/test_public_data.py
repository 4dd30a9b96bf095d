"""Preparing the public data, from small made-up files in the makers' layouts."""

import gzip
import itertools

import layouts
import numpy as np
import pandas as pd
import public_data
import pytest
from scipy.io import savemat

TEMPERATURES = ("n20degC", "n10degC", "0degC", "10degC", "25degC", "40degC")
FERRARI = "axCG axCGFilt ayCG ayCGFilt delta deltaFL deltaFR vx vy yawAngAcc yawAngAccFilt yawRate yawRateFilt"


def cell_run():
    """3 s, and after a gap of a minute 1 s more."""
    lines = ["", "Measurement ID,589", "Nominal Capacity, 3", "\0"]
    lines += ["Time Stamp,Step,Status,Prog Time,Step Time,Cycle,Cycle Level,Procedure,"]
    lines[-1] += "Voltage,Current,Temperature,Capacity,WhAccu,Cnt,"
    lines += [",,,,,,,,[V],[A],[C],[Ah],[Wh],[Cnt],"]
    for row in range(40):
        clock = f"25:{row // 30:02}:{row / 10:06.3f}"
        lines += [
            f"11/30/2018 7:02:42 PM,4,TABLE,{clock},{clock},0,0,P,{4 - row / 100},-2,-0.63095,{-0.003 * row},0,1,"
        ]
    return "\r\n".join(lines) + "\r\n"


def text_files():
    for (_, event), numbers in layouts.RACE_CAR_LOGS.items():
        for folder, file in numbers:
            lines = "000003E9x0CFFA0010102030405060708\r\n00000BB8x000005210000000000000aff\r\n"
            yield f"CAN_logs/logs/{event.replace('*', 'day')}/LOGS{folder}/LOGS{file}.TXT", lines
    for name in (
        "CAN_logs/scripts/2024CAR.dbc",
        "skills/obd2-dbc/OBD-v4.4.dbc",
        "matlab-basics/dbc_files/canmod-gps.dbc",
    ):
        yield name, 'VERSION ""\n'
    for session, split in itertools.product((164, 165), range(1, 7)):
        yield f"matlab-basics/LOG_datastore/3BA199E2/{session:08}/{split:08}-60FE3F04.MF4", f"{session} {split}"
    cycles = [f"Mixed{number}" for number in range(1, 9)] + ["LA92", "UDDS", "US06", "HWFET"]
    for temperature, cycle in itertools.product(TEMPERATURES, cycles):
        yield f"LG_HG2/{temperature}/589_{cycle}.csv", cell_run()
    for run in range(10, 66):
        yield f"Bosch/gengine1/raw_{run:06}_measurement_000000.csv", (",".join(["5.43545619e-01"] * 13) + "\n") * 4
    for season, trip in itertools.product("AB", range(1, 39)):
        yield f"Measurement Data/Trip{season}{trip:02}.csv", "Time [s];Battery Temperature [°C]\r\n0;11\r\n"
    for name, scale in (dict.fromkeys(FERRARI.split(), 1) | {"t": 0.01, "beta_true": np.pi / 180}).items():
        yield f"datasets/20140222_01_01_03_250lm/{name}.txt", "".join(f"   {n * scale:.7e}\n" for n in range(10))
    yield "motor/kwalifikacje1.csv", "Time,Temp\ns,C\n0,30\n"
    for stem, lap in itertools.product(("fp1/FP1", "fp2/FP2", "r/RACE"), range(1, 8)):
        yield f"motor/{stem}_{lap}.csv", f"Time,Temp\n{lap}.0,30\n{lap}.5,31\n{lap + 1}.0,32\n"
    yield "T-GCN/data/los_speed.csv", "773869,767541\n64.4,67.6\n"


def matlab_files():
    ramp = np.arange(188_000) / 1000
    yield "SNLS80mV.mat", {"V1": ramp[None], "V2": -ramp[None]}
    yield "WienerHammerBenchMark.mat", {"uBenchMark": ramp[:, None], "yBenchMark": -ramp[:, None]}
    yield "dataBenchmark.mat", {name: np.full((9, 1), n) for n, name in enumerate(("uEst", "yEst", "uVal", "yVal"))}
    yield "DATAUNIF.MAT", {name: np.full((500, 1), n) for n, name in enumerate(("u11", "z11", "u12", "z12"))}
    for kind, level in itertools.product(("FullMSine", "SineSw"), ("1", "3", "5", "7", "6_Validation")):
        yield f"F16Data_{kind}_Level{level}.mat", {"Force": ramp[None, :4], "Acceleration": np.arange(12).reshape(3, 4)}


def run(*words):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as end:
        patch.setattr("sys.argv", ["public_data.py", *map(str, words)])
        public_data.main()
    return end.value.code


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    for name, text in text_files():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode("latin-1"))
    for name, arrays in matlab_files():
        savemat(folder / name, arrays, appendmat=False)
    return folder


@pytest.fixture(scope="module")
def data(downloads, tmp_path_factory):
    folder = tmp_path_factory.mktemp("data") / "new"
    assert run(downloads, folder) == 0
    return folder


@pytest.mark.parametrize(
    ("file", "rows", "last_row"),
    [
        ("runs/lg_cell/test/0degC_US06", 4, [63, 3.7, -2, -0.631, 97]),
        ("runs/gasoline_engine/train/run_39", 4, [0.3, *[0.5435] * 13]),
        ("runs/ferrari_250lm/test/250lm_last165s", 3, [0.09, *[9] * 14]),
        ("runs/race_motorcycle/test/race", 13, [7, 32]),
        ("tables/los_speed", 1, [64.4, 67.6]),
        ("records/silverbox/train/multisine", 65_062, [6506.1, 105_711, -105_711]),
        ("records/silverbox/test/multisine", 21_688, [2168.7, 127_399, -127_399]),
        ("records/silverbox/test/arrow_full", 40_475, [4047.4, 40_574, -40_574]),
        ("records/wiener_hammerstein/test/test", 78_800, [7879.9, 183_999, -183_999]),
        ("records/cascaded_tanks/test/test", 9, [0.8, 2, 3]),
        ("records/ced/test/high", 100, [9.9, 2, 3]),
        ("records/f16/test/FullMSine_Level6", 4, [0.3, 0.003, 3, 7, 11]),
    ],
)
def test_tables_get_their_clocks_units_and_splits(data, file, rows, last_row):
    table = pd.read_csv(data / f"{file}.csv.gz")
    assert len(table) == rows and table.iloc[-1].tolist() == pytest.approx(last_row)


def test_logs_become_candump_text_and_each_set_has_its_credit(data):
    log = data / "drives/fsae_ev/test/20250614_regen_42_08.log.gz"
    assert gzip.decompress(log.read_bytes()).decode().splitlines() == [
        "(1700000001.001000) can0 0CFFA001#0102030405060708",
        "(1700000003.000000) can0 521#0000000000000AFF",
    ]
    assert (data / "drives/obd2_car/test/s164_05.MF4").read_text() == "164 5"
    assert "Bosch Research" in (data / "runs/gasoline_engine/CREDIT.txt").read_text()


def test_the_files_and_columns_are_those_of_our_figures(data, shared):
    def first_lines(root, folder):
        files = root.glob(f"{folder}/t*/*")
        has_own_names = folder.split("/")[0] == "drives" or folder in ("runs/bmw_i3", "runs/race_motorcycle")
        return {(path.parent.name, path.name): has_own_names or first_line(path) for path in files}

    def first_line(path):
        with gzip.open(path) as file:
            return file.readline().strip()

    for data_set in public_data.SETS.values():
        assert first_lines(data, data_set.folder) == first_lines(shared, data_set.folder)


def test_a_missing_file_is_named_and_leaves_nothing_of_its_set(downloads, tmp_path, capsys):
    trip = downloads / "Measurement Data/TripB38.csv"
    aside = trip.rename(tmp_path / trip.name)
    try:
        assert run(downloads, tmp_path / "data", "i3", "roads") == 1
    finally:
        aside.rename(trip)
    assert "no TripB38.csv" in (error := capsys.readouterr().err) and "ieee-dataport" in error
    assert not list((tmp_path / "data/runs").iterdir()) and (tmp_path / "data/tables/los_speed.csv.gz").exists()
