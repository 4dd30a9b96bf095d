"""Stepping an unpacked FMU through a table, with FMPy."""

import fmpy
import fmpy.fmi2
import pandas as pd

from edgevs_runtime.serving.readings import STATUSES


class Stepper:
    def __init__(self, folder, guid=None):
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
        self.slave.exitInitializationMode()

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
