"""Versioned JSON documents, and the checksummed files beside them. Both are untrusted input."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec

from edgevs_runtime.base.errors import EdgevsError, first_line

T = TypeVar("T")
FileName = Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9_][A-Za-z0-9_.-]*\Z", max_length=200)]
MAX_DOCUMENT_BYTES = 256 << 20
MAX_FILE_BYTES = 2 << 30


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _seal(fields: dict[str, Any]) -> str:
    return checksum(json.dumps({k: v for k, v in fields.items() if k != "checksum"}, sort_keys=True).encode())


def write_document(path: Path, kind: str, version: int, content: object) -> None:
    fields = {"format": kind, "format_version": version, **json.loads(msgspec.json.encode(content))}
    path.write_text(json.dumps(fields | {"checksum": _seal(fields)}, indent=1) + "\n", "utf-8")


def _read_inside(folder: Path, name: str, limit: int, remedy: str) -> bytes:
    path = folder / name
    try:
        if not path.is_file():
            raise EdgevsError(f"{path} is missing. {remedy}")
        if not path.resolve().is_relative_to(folder.resolve()):
            raise EdgevsError(f"{path} leads outside its folder. {remedy}")
        if path.stat().st_size > limit:
            raise EdgevsError(f"{path} is larger than the limit of {limit >> 20:,} MB. {remedy}")
        return path.read_bytes()
    except OSError as error:
        raise EdgevsError(f"cannot read {path}: {error.strerror}. Check its permissions") from error


def read_document(path: Path, kind: str, version: int, schema: type[T], remedy: str) -> T:
    raw = _read_inside(path.parent, path.name, MAX_DOCUMENT_BYTES, remedy)
    try:
        fields = msgspec.json.decode(raw, type=dict[str, Any])
        if fields.get("format") != kind or type(found := fields.get("format_version")) is not int or found < 1:
            raise EdgevsError(f"{path} does not describe an {kind}. {remedy}")
        if found > version:
            raise EdgevsError(
                f"{path} has format version {found}, and this edgevs reads up to {version}. Upgrade edgevs"
            )
        content = msgspec.convert(fields, schema)
    except (msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise EdgevsError(f"{path} is damaged: {first_line(error)}. {remedy}") from error
    if fields.get("checksum") != _seal(fields):
        raise EdgevsError(f"{path} fails its checksum: it is damaged or was edited. {remedy}")
    return content


def read_checked(folder: Path, name: str, checksums: dict[str, str], remedy: str) -> bytes:
    content = _read_inside(folder, name, MAX_FILE_BYTES, remedy)
    if checksum(content) != checksums.get(name):
        raise EdgevsError(f"{folder / name} fails its checksum: it is damaged or was replaced. {remedy}")
    return content


def files_listed_in(path: Path, kind: str) -> set[str]:
    """The names that edgevs wrote in this document's folder; none if the document is not ours."""
    try:
        fields = json.loads(path.read_bytes())
        return {path.name, *fields["checksums"]} if fields["format"] == kind else set()
    except (OSError, ValueError, KeyError, TypeError):
        return set()
