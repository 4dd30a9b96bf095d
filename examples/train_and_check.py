"""Train, export, and check the sensors on a drive that the model has not seen.

python train_and_check.py logs/ car.dbc new-drive.log Torque
"""

import sys

import edgevs

logs, dbc, drive, *sensors = sys.argv[1:]
trained = edgevs.train(logs, dbc, sensors=sensors, max_inputs=6, out="my-model")
edgevs.export("my-model", out="my-bundle")
result = edgevs.replay(drive, "my-bundle")
edgevs.write_report(result, "my-report.html")

for name, score in result.scores.items():
    inputs = ", ".join(signal.name for signal in trained.sensors[name].inputs)
    print(f"{name}: error {score.rmse:.3g} {score.unit}, from {inputs}")
sys.exit("\n".join(edgevs.broken_limits(result, ["r2=0.8"])) or 0)
