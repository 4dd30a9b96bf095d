"""Writes the simulated drives of docs/rotor-job.md, and their DBC, to the current folder."""

from pathlib import Path

from edgevs.simulator import bus, car

PROTOTYPE = car.Vehicle(has_rotor_telemetry=True)
SECONDS = 400
LOST_LINKS = {3: (150, 300), 6: (60, 180), 8: (250, 400), 14: (180, 360)}  # by run: from and to, in seconds

messages = bus.messages_of(PROTOTYPE)
Path("car.dbc").write_text(bus.dbc_text(messages))
for run in range(1, 17):
    quantities = car.drive(run, SECONDS, PROTOTYPE)
    start, stop = LOST_LINKS.get(run, (0, 0))
    quantities["rotor"][round(start / car.STEP) : round(stop / car.STEP)] = -40
    folder = "logs" if run <= 12 else "test"
    bus.write_log(Path(folder, f"run{run:02}.log"), bus.encode(quantities, run, messages=messages))
