"""The state of an unfinished training, kept in the cache under a key of its data and settings."""

import contextlib
import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from edgevs_runtime.base.atomic import new_file
from edgevs_runtime.base.documents import checksum

log = logging.getLogger("edgevs")
State = tuple[dict[str, Tensor], Any]  # tensors, and what JSON can hold


class Checkpoints:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def save(self, stage: str, tensors: dict[str, Tensor], facts: Any) -> None:
        if self.folder is not None:
            packed = safetensors.torch.save({name: t.detach().cpu().contiguous() for name, t in tensors.items()})
            content = json.dumps(facts).encode() + b"\n" + packed
            with new_file(self.folder / stage) as scratch:
                scratch.write_bytes(checksum(content).encode() + content)

    def load(self, stage: str) -> State | None:
        """None if there is none or it is damaged: the stage is then done again."""
        if self.folder is not None:
            with contextlib.suppress(OSError, ValueError, SafetensorError):
                raw = (self.folder / stage).read_bytes()
                if raw[:64] == checksum(raw[64:]).encode():
                    facts, _, packed = raw[64:].partition(b"\n")
                    return safetensors.torch.load(packed), json.loads(facts)
        return None

    def remembered(self, stage: str, work: Callable[[], Any]) -> Any:
        if (state := self.load(stage)) is not None:
            return state[1]
        self.save(stage, {}, result := work())
        return result

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)
