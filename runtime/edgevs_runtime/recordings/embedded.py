"""Databases that lie inside an MF4."""

import logging
from collections.abc import Iterable
from pathlib import Path

from edgevs_runtime.base.errors import EdgevsError, listed
from edgevs_runtime.base.streams import Damage, head_of
from edgevs_runtime.bus.databases import MAX_BYTES, Database, load_database, parse_argument, read_database
from edgevs_runtime.recordings.logs import mf4
from edgevs_runtime.recordings.logs.mf4 import attachments
from edgevs_runtime.recordings.logs.mf4.blocks import Broken

log = logging.getLogger("edgevs")
_SUFFIXES = (".dbc", ".arxml", ".kcd", ".sym")


def databases_named(argument: str | Path) -> list[Database]:
    """What --dbc names: a database, an MF4 for all that it carries, or `drive.mf4/car.dbc` for one of them."""
    bus, path, network = parse_argument(argument)
    holder = path if path.exists() else path.parent
    if not (holder.is_file() and _is_mf4(holder)):
        return [load_database(argument)]
    carried = _carried_by(holder)
    chosen = {name: content for name, content in carried.items() if path in (holder, holder / name)}
    if not chosen:
        raise EdgevsError(f"{holder} carries no such database. It has: {listed(list(carried)) or 'none'}")
    return [read_database(content, holder / name, bus, network) for name, content in chosen.items()]


def databases_in(files: Iterable[Path]) -> list[Database]:
    """Those that the logs carry. Logs that carry any must agree, since a signal's name can have only one meaning."""
    first: tuple[Path, dict[str, bytes]] | None = None
    for file in files:
        if carried := _carried_by_a_log(file):
            first = first or (file, carried)
            if set(carried.values()) != set(first[1].values()):
                raise EdgevsError(
                    f"{first[0]} and {file} carry different databases. Name the one for all, as --dbc {first[0]}"
                )
    if first is None:
        return []
    holder, carried = first
    log.info("%s: decoding with the %s that it carries", holder, listed(list(carried)))
    return [read_database(content, holder / name) for name, content in carried.items()]


def _is_mf4(path: Path) -> bool:
    return mf4.recognises(head_of(path))


def _carried_by_a_log(file: Path) -> dict[str, bytes]:
    try:
        is_log = _is_mf4(file) and mf4.contents(file).has_frames
    except EdgevsError:  # whoever reads it next says so
        return {}
    return _carried_by(file) if is_log else {}


def _carried_by(path: Path) -> dict[str, bytes]:
    """By name. A logger may attach one database once for each of its channels."""
    found: dict[str, bytes] = {}
    room = MAX_BYTES
    with mf4.opened(path, Damage()) as blocks:
        try:
            for attachment in attachments.embedded_files(blocks):
                if not attachment.name.lower().endswith(_SUFFIXES):
                    continue
                if (room := room - attachment.size) < 0:
                    raise EdgevsError(
                        f"{path} carries more than the limit of {MAX_BYTES >> 20} MB of databases. Add --dbc FILE"
                    )
                content = attachments.content_of(blocks, attachment)
                if content not in found.values():
                    found[f"{len(found) + 1}_" * (attachment.name in found) + attachment.name] = content
        except Broken as place:
            raise EdgevsError(f"{path}: what is attached to it is damaged at {place}. Add --dbc FILE") from place
    return found
