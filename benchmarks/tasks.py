"""The tasks behind docs/measurements.md. Paths are within the folder that public_data.py fills."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Task:
    data: str  # a folder with train/ and test/, or one table without a clock, whose last 30% test
    sensors: tuple[str, ...]
    period: float  # seconds
    truth_lasts: float  # seconds for which a recorded value stays the truth
    exclude: tuple[str, ...] = ()
    dbc: tuple[str, ...] = ()  # in the folder


@dataclass(frozen=True)
class Record:
    """A benchmark of system identification, in records/ under its name. Its clock is the sample's number over ten."""

    published: dict[tuple[str, str], float]  # RMSE, by test file and sensor
    settling: int = 50  # samples at the start of a test file that do not count

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(sensor for _, sensor in self.published))


_RACE_CAR_SENSORS = (
    "MC_Current_Info.INV_DC_Bus_Current",
    "MC_Voltage_Info.INV_DC_Bus_Voltage",
    "MC_Torque_And_Timer_Info.INV_Torque_Feedback",
    "MC_Motor_Position_Info.INV_Motor_Speed",
    "MC_Temperature_Set_1.INV_Module_A_Temp",
    "MC_Temperature_Set_3.INV_Coolant_Temp",
    "VCU_Data.ThrottlePercent",
    "VCU_Data.BrakePercent",
)
_OWN_MESSAGES = tuple(dict.fromkeys(f"{name.partition('.')[0]}.*" for name in _RACE_CAR_SENSORS))
_NEAR_COPIES = ("IVT_*", "BMU_stateBusHV.*", "VCU_INV_Power.*", "VCU_ADCReadings.*")
_NEAR_COPIES += ("*Iq*", "*Command*", "*Torque*", "*Speed*", "*AmsVBatt*", "*BrakePressure*")
_RACE_CAR = Task("drives/fsae_ev", _RACE_CAR_SENSORS, 0.1, 0.5, _OWN_MESSAGES, ("2024CAR.dbc",))
_POLLED = ("62_ActualEngTorqPct", "0B_IntakeManiAbsPress", "04_CalcEngineLoad", "0D_VehicleSpeed")
_DETECTORS = "717819 761003 717456 771667 767751 773013 769867 759772 "
_DETECTORS += "717573 718089 772669 717480 716554 717578 716942 767620"
_I3_TEMPERATURES = ("Battery Temperature [°C]", "Cabin Temperature Sensor [°C]", "Heat Exchanger Temperature [°C]")
_MOTORCYCLE_CLOCKS = ("Dist", "HHMM", "MMDD", "SSHH", "SOD", "Time2D", "Lap*", "CNT_*")

TASKS = {
    "fsae": _RACE_CAR,
    "fsae-hard": replace(_RACE_CAR, exclude=_OWN_MESSAGES + _NEAR_COPIES),
    "obd2": Task(
        "drives/obd2_car",
        tuple(f"OBD_RX.S01PID{name}" for name in _POLLED),
        period=0.1,
        truth_lasts=0.5,
        exclude=("gnss_speed.*",),
        dbc=("OBD-v4.4.dbc", "canmod-gps.dbc"),
    ),
    "roads": Task("tables/los_speed.csv.gz", tuple(_DETECTORS.split()), period=300, truth_lasts=1),
    "battery": Task("runs/lg_cell", ("SOC",), period=1, truth_lasts=3),
    "engine": Task(
        "runs/gasoline_engine",
        ("T_exhaust_manifold", "T_catalyst", "NOx", "HC", "CO", "O2"),
        period=0.1,
        truth_lasts=0.5,
        exclude=("CO2", "particle_number"),
    ),
    "i3": Task(
        "runs/bmw_i3",
        ("SoC [%]", *_I3_TEMPERATURES, "Motor Torque [Nm]"),
        period=1,
        truth_lasts=3,
        exclude=("*SoC*", "max. Battery*", "Temperature *", "Elevation*"),
    ),
    "sideslip": Task("runs/ferrari_250lm", ("beta_deg",), period=0.01, truth_lasts=0.05, exclude=("vy", "*Filt")),
    "motorcycle": Task(
        "runs/race_motorcycle",
        ("SV_Motor_Temperature", "SV_Junction_Teemp", "SV_Heatsink_temp"),
        period=0.16,
        truth_lasts=0.5,
        exclude=(*_MOTORCYCLE_CLOCKS, "PUMP_*", "FAN_mode", "SV_Max_*"),
    ),
}

# The lowest RMSE that we found for a method that never reads the test run's output. docs/benchmarks.md has the papers.
RECORDS = {
    "silverbox": Record({("multisine", "y"): 1.49, ("arrow_full", "y"): 2.38, ("arrow_no_extrapolation", "y"): 0.947}),
    "wiener_hammerstein": Record({("test", "y"): 0.452}),
    "cascaded_tanks": Record({("test", "y"): 0.396}),
    "ced": Record({("low", "y"): 0.096, ("high", "y"): 0.095}, settling=10),
    "f16": Record({("FullMSine_Level6", f"acc{n}"): rmse for n, rmse in enumerate((0.180, 0.167, 0.368), 1)}),
}
RECORD_PERIOD = 0.1
