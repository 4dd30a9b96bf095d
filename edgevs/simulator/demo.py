"""`demo`: the whole job on a simulated car, by way of the same commands that a user types."""

import shlex
import subprocess
import sys
import threading
import time
from pathlib import Path

import edgevs
from edgevs.simulator import bus, car
from edgevs_runtime.base.atomic import check_replaceable
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.bus.frames import SECOND
from edgevs_runtime.bus.python_can import import_can

_MARK = "README.txt"
_ABOUT = "Made by edgevs demo. The car and its logs are simulated.\n"
_FILES = {
    _MARK,
    "car.dbc",
    "logs",
    "new-drives",
    "new-drive.log",
    "model",
    "bundle",
    "readings.csv",
    "model.html",
    "report.html",
}
_DRIVES, _NEW_DRIVES, _SECONDS, _LIVE_SECONDS = 40, 6, 300, 6
_VEHICLE = car.Vehicle(has_rotor_telemetry=True)


def _our_files(folder: Path) -> set[str]:
    return _FILES if (folder / _MARK).is_file() and (folder / _MARK).read_bytes() == _ABOUT.encode() else set()


def demo(out: str | Path = "demo") -> Path:
    """Simulate, train, export, replay and run, printing each command. Gives the path of the report."""
    out = Path(out)
    _ = edgevs.train, edgevs.write_report  # says at once if the train extra is missing
    check_replaceable(out, _our_files)
    out.mkdir(parents=True, exist_ok=True)
    (out / _MARK).write_bytes(_ABOUT.encode())
    logs = [out / "logs" / f"drive{number}.log" for number in range(1, _DRIVES + 1)]
    logs += [out / "new-drives" / f"drive{_DRIVES + number}.log" for number in range(1, _NEW_DRIVES + 1)]
    logs.append(out / "new-drive.log")
    print(f"Simulating {len(logs)} drives of an electric car, with parking between them, as candump logs and a DBC.")
    print(f"\n$ cd {shlex.quote(str(out))}", flush=True)
    (out / "car.dbc").write_text(bus.dbc_text(bus.messages_of(_VEHICLE)))
    bus.write_drives_with_parking(logs, 0, _SECONDS, _VEHICLE)
    for command in (
        "inspect new-drive.log --dbc car.dbc --filter temp",
        "train logs/ --dbc car.dbc --sensors Torque,BatteryCurrent,MotorTemp,RotorTemp --same-vehicle",
        "export --sensors all",
        "replay new-drives/ --same-vehicle --out readings.csv --report report.html",
    ):
        print(f"\n$ edgevs {command}", flush=True)
        if subprocess.run([sys.executable, "-m", "edgevs", *command.split()], cwd=out, check=False).returncode:
            raise EdgevsError(f"the demo stopped at: edgevs {command}. The line above says why")
    print("\n$ edgevs run --interface virtual --channel demo --sensors Torque@2,MotorTemp@0.5", flush=True)
    print("(The demo plays the start of a drive on that bus. In a vehicle: edgevs run --channel can0)", flush=True)
    player = threading.Thread(target=_play, daemon=True)
    player.start()
    edgevs.run(
        bundle=out / "bundle",
        interface="virtual",
        channels=["demo"],
        sensors=["Torque@2", "MotorTemp@0.5"],
        duration=_LIVE_SECONDS,
        control={"enabled": False},
        state={"enabled": False},
    )
    player.join()
    print(f"\nOpen the report in a browser: {out / 'report.html'}")
    return out / "report.html"


def _play() -> None:
    can, drives = import_can(), car.drives_with_parking(0, 60)
    quantities = next(own for _, own in drives if own["speed"][round(_LIVE_SECONDS / car.STEP)] > 0)  # it sets off
    frames = bus.encode(quantities, 0, 0)
    frames = frames[(frames.time > SECOND) & (frames.time < (3 + _LIVE_SECONDS) * SECOND)]
    started = time.monotonic() - frames.time[0] / SECOND
    with can.Bus("demo", "virtual", ignore_config=True) as wire:
        for at, frame_id, data in zip(frames.time.tolist(), frames.id.tolist(), frames.data, strict=True):
            time.sleep(max(0.0, started + at / SECOND - time.monotonic()))
            wire.send(can.Message(arbitration_id=frame_id, is_extended_id=False, data=data.tobytes()))
