"""Virtual sensors in a loop of your own. Here the frames come from a log; those of a can.Bus do as well.

python embed_runtime.py bundle new-drive.log Torque
"""

import sys

import can

import edgevs

bundle, log, sensor = sys.argv[1:]
with edgevs.Runtime(bundle, {sensor: 1.0}) as runtime:
    # On a live bus, call runtime.advance(time.time()) whenever recv() times out, so that silence shows.
    for message in can.LogReader(log):
        for reading in runtime.feed(message):
            if reading.status == "ok":
                print(
                    f"{reading.time:.1f} {reading.sensor} {reading.value:.1f} ({reading.low:.1f} to {reading.high:.1f})"
                )
