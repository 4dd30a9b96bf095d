"""The processes of one training: just this one, or those that torchrun started."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from edgevs_runtime.base.errors import EdgevsError

T = TypeVar("T")


@dataclass(frozen=True)
class Cluster:
    device: torch.device
    rank: int = 0
    size: int = 1

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    @property
    def has_bf16(self) -> bool:
        return self.device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)

    def alone(self) -> "Cluster":
        return Cluster(self.device)

    def decided(self, decide: Callable[[], T]) -> T:
        """Worked out by the first process and told to the others, so that no rounding can part them."""
        if self.size == 1:
            return decide()
        answer: list[Any] = [None]
        if self.is_first:
            try:
                answer = [decide()]
            except EdgevsError as error:
                answer = [error]
        distributed.broadcast_object_list(answer, 0)
        if isinstance(answer[0], EdgevsError):
            raise answer[0]
        return answer[0]

    def summed(self, tensor: torch.Tensor) -> torch.Tensor:
        if self.size > 1:
            distributed.all_reduce(tensor)
        return tensor

    def average_gradients(self, weights: Sequence[torch.Tensor]) -> None:
        """In one exchange. DistributedDataParallel would need every process to use the same weights in a step."""
        if self.size > 1:
            gradients = [each.grad for each in weights if each.grad is not None]
            flat = self.summed(torch.cat([gradient.flatten() for gradient in gradients])) / self.size
            for gradient, part in zip(gradients, flat.split([each.numel() for each in gradients]), strict=True):
                gradient.copy_(part.view_as(gradient))


@contextmanager
def joined_cluster() -> Iterator[Cluster]:
    size, has_gpu = int(os.environ.get("WORLD_SIZE", "1")), torch.cuda.is_available()
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0"))) if has_gpu else torch.device("cpu")
    if has_gpu:
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # what repeatable cuBLAS needs
        torch.use_deterministic_algorithms(True, warn_only=True)
        torch.cuda.set_device(device)
    is_ours = size > 1 and not distributed.is_initialized()
    if is_ours:
        # The others wait while the first decodes and searches, which on a fleet's data takes hours.
        distributed.init_process_group("nccl" if has_gpu else "gloo", timeout=timedelta(days=1))
    try:
        yield Cluster(device, distributed.get_rank() if size > 1 else 0, size)
    finally:
        if is_ours:
            distributed.destroy_process_group()
