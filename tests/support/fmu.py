"""Stepping an unpacked FMU through a table, with FMPy; and a small bundle with all that an FMU can have."""

from dataclasses import replace

import fmpy
import fmpy.fmi2
import numpy as np
import pandas as pd

from edgevs_runtime.bundle.classes import Classes
from edgevs_runtime.bundle.folder import Bundle, write_bundle
from edgevs_runtime.bundle.manifest import Correction
from edgevs_runtime.bus.signals import Signal
from edgevs_runtime.serving.readings import STATUSES
from support import stateful

UNITS = {
    "Charge [%]": "%",
    "Gear": "",
    "Temperature": "°C",
    "Current": "A",
    "Voltage": "V",
    "Ambient": "°C",
    "Heat": "",
}
AMBIENT_CYCLE = 5  # ticks


def cell_bundle(path):
    """The charge has no state, the gear is a class, and the temperature can be corrected and reads a derived input."""
    inputs = {"Charge [%]": ["Current", "Voltage"], "Gear": ["Voltage"], "Temperature": ["Heat", "Ambient"]}
    plain = Bundle(
        stateful.write(
            path.with_name("plain"),
            {name: Signal(name, unit) for name, unit in UNITS.items()},
            inputs,
            memory={"Temperature": stateful.MEMORY},
            max_ages={"Ambient": 10 * AMBIENT_CYCLE},
            correction=Correction(0, warm_up=0, lasts=100),
        )
    )
    manifest = plain.manifest
    heat = replace(manifest.inputs["Heat"], formula="lowpass(Current ** 2, 2)")
    ambient = manifest.inputs["Ambient"]
    ambient = replace(ambient, limits=replace(ambient.limits, as_rate=True))  # so that one sample too many shows
    gear = replace(manifest.sensors["Gear"], classes=Classes([-1, 0, 1], ["Reverse", "Neutral", ""]))
    entries = manifest.inputs | {"Heat": heat, "Ambient": ambient}
    manifest = replace(manifest, inputs=entries, sensors=manifest.sensors | {"Gear": gear})
    graphs = manifest.graphs
    write_bundle(path, manifest, {g.file: plain.onnx(g) for g in graphs}, {g.file: plain.checks(g) for g in graphs})
    return path


def cell_table(count=120):
    """The ambient temperature comes in every fifth row."""
    rows = np.arange(count)
    columns = {name: np.sin(rows / period) for name, period in (("Current", 7), ("Voltage", 11), ("Ambient", 40))}
    columns["Ambient"][rows % AMBIENT_CYCLE != 0] = np.nan
    return pd.DataFrame({"time": np.round(rows / 10, 1), **columns})


class Stepper:
    """`starts` are set during the initialisation."""

    def __init__(self, folder, guid=None, starts=None):
        description = fmpy.read_model_description(folder)
        self.variables = {variable.name: variable for variable in description.modelVariables}
        self._outputs = {name: each for name, each in self.variables.items() if each.causality == "output"}
        self._reals = [each for each in self._outputs.values() if each.type == "Real"]
        self._statuses = [each for each in self._outputs.values() if each.type == "Integer"]
        self.slave = fmpy.fmi2.FMU2Slave(
            guid=guid or description.guid,
            unzipDirectory=folder,
            modelIdentifier=description.coSimulation.modelIdentifier,
            instanceName="test",
        )
        self.slave.instantiate()
        self.slave.setupExperiment(startTime=0)
        self.slave.enterInitializationMode()
        self.set(starts or {})
        self.slave.exitInitializationMode()

    def set(self, values):
        self.slave.setReal([self.variables[name].valueReference for name in values], list(values.values()))

    def outputs(self):
        reals = self.slave.getReal([variable.valueReference for variable in self._reals])
        statuses = self.slave.getInteger([variable.valueReference for variable in self._statuses])
        row = dict.fromkeys(self._outputs)
        row.update(zip((variable.name for variable in self._reals), reals, strict=True))
        row.update((variable.name, STATUSES[n]) for variable, n in zip(self._statuses, statuses, strict=True))
        return row

    def through(self, table, step=0.1):
        inputs, rows = [self.variables[name].valueReference for name in table.columns[1:]], []
        for time, *values in table.to_numpy().tolist():
            self.slave.setReal(inputs, values)
            self.slave.doStep(time, step)
            rows.append({"time": repr(time)} | self.outputs())
        return pd.DataFrame(rows)
