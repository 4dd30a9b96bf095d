"""Started by torchrun: saves one step's gradients as the cluster has them, and as this process alone has them."""

import sys
from pathlib import Path

import numpy as np
import torch

from edgevs.data.corpus import open_corpus
from edgevs.model.compact import CompactTransformer
from edgevs.model.scaled import fit_scaler
from edgevs.model.settings import PRESETS, changed
from edgevs.model.wiring import Wiring
from edgevs.training.batches import Batches, Mix
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import joined_cluster
from edgevs.training.fitting import Fit, Stage
from edgevs.training.problem import pose
from edgevs.training.request import Names, resolve
from edgevs.training.supply import Supply

car, settings = Path(sys.argv[1]), changed(PRESETS["default"], {"batch": 3 * 5 * 32})  # five blocks do not divide
with joined_cluster() as cluster:
    corpus = open_corpus(car / "logs", car / "car.dbc", None, [], False)
    problem = pose(corpus, resolve(corpus, Names(["Torque", "MotorTemp", "Speed"]), settings), settings, None)
    source, gradients = problem.source, []
    for team in (cluster, cluster.alone()):
        torch.manual_seed(0)
        wiring = Wiring({s: list(source.signals) for s in source.sensors}, [], list(source.sensors))
        model = CompactTransformer(settings, wiring)
        fit_scaler(model, source, source.draw(problem.split.training))
        fit = Fit(model, Stage("", 9, sparsity=0.1), team, Checkpoints())
        batches = Batches(model, Supply(model, source, problem.split.training, 0), (), Mix(0.3), 0)
        for step in range(2):  # the second is weighted by the losses of the first
            fit.backward(batches, step)
        gradients.append(torch.cat([weights.grad.flatten() for weights in model.parameters()]).numpy())
    np.save(f"{cluster.rank}.npy", gradients)
