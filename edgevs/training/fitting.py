"""One stage of gradient descent, with weight averaging, early stopping and checkpoints."""

import copy
import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

import torch
from torch import Tensor

from edgevs.model.base import SensorModel
from edgevs.training.batches import Batches
from edgevs.training.checkpoints import Checkpoints, State
from edgevs.training.cluster import Cluster
from edgevs.training.objective import Objective
from edgevs.training.optimizer import Learner, Optimizer
from edgevs_runtime.base.errors import EdgevsError
from edgevs_runtime.base.progress import progress

log = logging.getLogger("edgevs")
Score = Callable[[SensorModel], float]
_EVALUATIONS, _PATIENCE = 6, 3
_WARM_UP = 40
_SAVE_SECONDS = 10


@dataclass(frozen=True)
class Stage:
    name: str
    steps: int
    pace: float = 1.0  # of the learning rate
    is_first: bool = False  # it starts from random weights
    teacher_forcing: bool = True
    sparsity: float = 0.0  # the weight of the model's penalty, as a share of the loss
    teachers: tuple[SensorModel, ...] = ()
    frozen_variates: list[int] | None = None  # when given, these and all shared weights stay as they are


@dataclass
class _Record:
    step: int = 0
    best: float | None = None
    since_best: int = 0
    is_done: bool = False
    curve: list[tuple[int, float | None, float | None]] = field(default_factory=list)  # step, training loss, validation


class Fit:
    def __init__(self, model: SensorModel, stage: Stage, cluster: Cluster, checkpoints: Checkpoints) -> None:
        self.model, self._stage, self._cluster, self._checkpoints = model, stage, cluster, checkpoints
        for name, weights in model.named_parameters():
            weights.requires_grad_(stage.frozen_variates is None or bool(model.rows_of(name)))
        named = [(name, weights) for name, weights in model.named_parameters() if weights.requires_grad]
        self._learned = [weights for _, weights in named]
        self._optimizer = Optimizer([self._learner(name, weights) for name, weights in named])
        self.objective = Objective(model, stage.teacher_forcing, stage.sparsity, cluster.has_bf16, stage.teachers)
        self.objective.to(cluster.device)
        self._average, self._best = copy.deepcopy(model).eval(), copy.deepcopy(model)
        self._averaged = [weights for weights in self._average.parameters() if weights.requires_grad]
        self.record = _Record()

    def _learner(self, name: str, weights: Tensor) -> Learner:
        settings, is_frozen = self.model.settings, self._stage.frozen_variates is not None
        if name == "relevance":
            return Learner(weights, settings.relevance_boost)
        if name in self.model.paces:
            return Learner(weights, self.model.paces[name])
        if is_frozen:  # decay would move the frozen rows of the variate embedding
            return Learner(
                weights, self.model.regimen.frozen_pace, 0.0 if name.endswith("variate") else settings.weight_decay
            )
        is_shared_matrix = weights.ndim == 2 and not self.model.rows_of(name) and name not in self.model.plain_matrices
        return Learner(weights, 1.0, settings.weight_decay, by_soap=settings.muon and is_shared_matrix)

    def run(self, batches: Batches, score: Score | None) -> None:
        """Leaves the model at its best `score`, or, without one, at its last average."""
        stage, saved = self._stage, time.monotonic()
        if state := self._cluster.decided(lambda: self._checkpoints.load(stage.name)):
            self._restore(state)
        record, chain = self.record, self.model.regimen.chain
        every = chain * max(3, math.ceil(stage.steps / _EVALUATIONS / chain))
        if score is not None and not record.curve and not stage.is_first:
            self._evaluate(None, score)
        self.model.train()
        with progress(stage.name, stage.steps, record.step) as advance:
            while not record.is_done:
                self.backward(batches, record.step)
                self._update()
                record.step += 1
                advance(1)
                is_evaluated = record.step % every == 0 or record.step >= stage.steps
                if is_evaluated:
                    self._evaluate(self.objective.usual_loss, score)
                is_stuck = record.since_best >= _PATIENCE and 3 * record.step >= 2 * stage.steps
                record.is_done = record.step >= stage.steps or (is_stuck and stage.is_first)
                is_due = record.step % chain == 0 and time.monotonic() - saved > _SAVE_SECONDS  # no state is pending
                if self._cluster.is_first and (is_evaluated or is_due):
                    self._checkpoints.save(stage.name, self._state().state_dict(), asdict(record))
                    saved = time.monotonic()
        self.model.load_state_dict(self._best.state_dict())
        self.model.eval()

    def backward(self, batches: Batches, step: int) -> None:
        """Each process takes its share of one and the same batch."""
        cluster, whole = self._cluster, batches.at(step)
        if self.model.settings.dropout:
            torch.manual_seed(hash((self.model.settings.seed, step, cluster.rank)) % 2**63)
        count = sum(batch.at.numel() * batch.sensors.shape[1] for batch in whole) / cluster.size
        self.model.zero_grad()
        loss, sums = self.objective(batches.scaled, [batch.share(cluster.rank, cluster.size) for batch in whole], count)
        loss.backward()
        for weights in self._learned:  # a batch with no crop leaves the state's weights out
            if weights.grad is None:
                weights.grad = torch.zeros_like(weights)
        cluster.average_gradients(self._learned)
        self.objective.observe(cluster.summed(sums))

    def _update(self) -> None:
        settings, stage, step = self.model.settings, self._stage, self.record.step
        for name, weights in self.model.named_parameters() if stage.frozen_variates else ():
            if name.endswith("variate") and weights.grad is not None:
                weights.grad[stage.frozen_variates] = 0
        if not torch.nn.utils.clip_grad_norm_(self._learned, 1.0, foreach=True).isfinite():
            raise EdgevsError(
                f"training diverged at step {step}. Lower the rate: --set learning_rate={settings.learning_rate / 10:g}"
            )
        warmth = min(1.0, (step + 1) / min(_WARM_UP, stage.steps / 5))
        decay = self.model.rate_share(step / stage.steps)
        self._optimizer.step(settings.learning_rate * stage.pace * warmth * decay, step + 1)
        share = min(1.0, max(12 / stage.steps, 1 / (1 + step / 5))) if settings.averaging else 1.0
        with torch.no_grad():
            for average, weights in zip(self._averaged, self._learned, strict=True):
                average.lerp_(weights, share)

    def _evaluate(self, loss: float | None, score: Score | None) -> None:
        record = self.record
        value = score and self._cluster.decided(lambda: score(self._average))
        record.curve.append((record.step, loss, value))
        record.since_best += 1
        if value is None or record.best is None or value < record.best:
            record.best, record.since_best = value, 0
            self._best.load_state_dict(self._average.state_dict())

    def _state(self) -> torch.nn.Module:
        return torch.nn.ModuleList([self.objective, self._average, self._best, self._optimizer])

    def _restore(self, state: State) -> None:
        if _shapes(state[0]) != _shapes(self._state().state_dict()):  # other code left it, so the stage is done again
            return
        self._state().load_state_dict(state[0])
        self.record = _Record(**state[1])
        if not self.record.is_done:
            log.info("resuming %s at step %d of %d", self._stage.name, self.record.step, self._stage.steps)


def _shapes(tensors: dict[str, Tensor]) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in tensors.items()}
