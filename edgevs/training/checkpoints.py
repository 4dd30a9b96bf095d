"""The state of an unfinished training, kept in the cache under a key of its data and settings."""

import contextlib
import errno
import hashlib
import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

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
        """The tensors, a line of facts, and the checksum of both. A copy in memory would set a large model's peak."""
        if self.folder is not None:
            with new_file(self.folder / stage) as scratch:
                try:
                    safetensors.torch.save_file({n: t.detach().cpu().contiguous() for n, t in tensors.items()}, scratch)
                except SafetensorError as error:  # as on a full disk
                    raise OSError(errno.EIO, str(error)) from error
                with scratch.open("a+b") as file:
                    file.write(b"\n" + json.dumps(facts).encode())
                    file.write(_checksum_of(file))

    def load(self, stage: str) -> State | None:
        """None if there is none or it is damaged: the stage is then done again."""
        if self.folder is not None:
            with contextlib.suppress(OSError, ValueError, SafetensorError):
                raw = (self.folder / stage).read_bytes()
                if raw[-64:] == checksum(raw[:-64]).encode():
                    packed, _, facts = raw[:-64].rpartition(b"\n")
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


def _checksum_of(file: BinaryIO) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while block := file.read(1 << 22):
        digest.update(block)
    return digest.hexdigest().encode()
