"""Ask a running `edgevs run` for a sensor.

python ask_daemon.py Torque
"""

import sys
import time

import edgevs

daemon = edgevs.Client()
daemon.add(sys.argv[1], rate=5)
for _ in range(3):
    time.sleep(0.3)
    reading = daemon.read(sys.argv[1])
    print(reading.sensor, reading.value, reading.status)
