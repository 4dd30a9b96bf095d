"""Started by torchrun: saves one step's gradients as the cluster has them, and as this process alone has them."""

import sys
from pathlib import Path

import numpy as np
import torch

from edgevs.data.corpus import open_corpus
from edgevs.model.scaled import fit_scaler
from edgevs.model.settings import Settings
from edgevs.model.transformer import Transformer
from edgevs.model.wiring import Wiring
from edgevs.training.batches import Batches
from edgevs.training.checkpoints import Checkpoints
from edgevs.training.cluster import joined_cluster
from edgevs.training.fitting import Fit, Stage
from edgevs.training.problem import pose, resolve

car, settings = Path(sys.argv[1]), Settings(batch=99)  # does not divide evenly
with joined_cluster() as cluster:
    corpus = open_corpus(car / "logs", car / "car.dbc", None, [], False)
    problem = pose(
        corpus, resolve(corpus, ["Torque", "MotorTemp", "Speed"], [], [], [], settings, None), settings, None
    )
    source, gradients = problem.source, []
    for team in (cluster, cluster.alone()):
        torch.manual_seed(0)
        model = Transformer(settings, Wiring(dict.fromkeys(source.sensors, list(source.signals)), []))  # noqa: RUF024
        fit_scaler(model, source, source.draw(problem.split.training))
        fit, batches = Fit(model, Stage("", 9), team, Checkpoints()), Batches(model, source, problem.split.training, 0)
        for step in range(2):  # the second is weighted by the losses of the first
            fit.backward(batches, step)
        gradients.append(torch.cat([weights.grad.flatten() for weights in model.parameters()]).numpy())
    np.save(f"{cluster.rank}.npy", gradients)
