"""Stepping an unpacked FMU through a table, with FMPy."""

import fmpy
import fmpy.fmi2
import pandas as pd

from edgevs_runtime.serving.readings import STATUSES


class Stepper:
    def __init__(self, folder, guid=None):
        self.description = description = fmpy.read_model_description(folder)
        self.variables = {variable.name: variable for variable in description.modelVariables}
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
        row = {}
        for name, variable in self.variables.items():
            if variable.type == "Integer":
                row[name] = STATUSES[self.slave.getInteger([variable.valueReference])[0]]
            elif variable.causality == "output":
                row[name] = self.slave.getReal([variable.valueReference])[0]
        return row

    def through(self, table, step=0.1):
        names, rows = list(table.columns[1:]), []
        for time, *values in table.to_numpy().tolist():
            self.slave.setReal([self.variables[name].valueReference for name in names], values)
            self.slave.doStep(time, step)
            rows.append({"time": repr(time)} | self.outputs())
        return pd.DataFrame(rows)
