"""How well --sync finds a clock on real drives, and whether it refuses another drive's reference.

python benchmarks/clocks.py SIGNAL FILE_OR_FOLDER [DBC]...

Each drive's own signal becomes its reference: without its first tenth, in another unit, with 1% of noise, on a clock
that starts from zero and runs 200 ppm fast.
"""

import sys
from itertools import permutations

import numpy as np

from edgevs_runtime.bus.signals import find_signal
from edgevs_runtime.recordings.drives import load_databases, open_drives
from edgevs_runtime.recordings.references.curves import Curve
from edgevs_runtime.recordings.references.sync import Match, PoorMatch, match

MOST_DRIVES = 20


def attempt(drive: Curve, reference: Curve) -> Match | None:
    try:
        return match(drive, reference)
    except PoorMatch:
        return None


name, files, *dbc = sys.argv[1:]
random = np.random.default_rng(0)
pairs, errors, uncertainties = [], [], []
for recording in open_drives(files, load_databases(dbc))[:MOST_DRIVES]:
    ((times, values),) = recording.series([find_signal(name, recording.signals, recording.name).name])
    kept = slice(len(times) // 10, None)
    own_times = np.round((times[kept] - times[0]) * 1.0002).astype(np.int64)
    own_values = 3.6 * (values + 0.01 * values.std() * random.normal(size=len(values)))[kept]
    pairs.append((Curve(times, values), Curve(own_times, own_values)))
    if found := attempt(*pairs[-1]):
        errors.append(np.abs(found.on_drive_clock(own_times) - times[kept]).max() / 1000)
        uncertainties.append(found.uncertainty * 1000)

wrong = [attempt(drive, reference) for (drive, _), (_, reference) in permutations(pairs, 2)]
print(f"own reference: {len(errors)} of {len(pairs)} accepted")
print(f"largest error within a drive: median {np.median(errors):.1f} ms, worst {max(errors):.1f} ms")
print(f"within the stated uncertainty: {np.less_equal(errors, uncertainties).sum()} of {len(errors)}")
print(f"another drive's reference: {sum(found is not None for found in wrong)} of {len(wrong)} accepted")
