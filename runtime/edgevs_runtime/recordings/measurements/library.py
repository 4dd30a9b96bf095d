"""An MDF's channels, through asammdf."""

import contextlib
import gc
import io
import logging
import re
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edgevs_runtime.base.errors import EdgevsError, first_line, require
from edgevs_runtime.base.spool import room_needed
from edgevs_runtime.base.streams import Damage, seekable
from edgevs_runtime.bus.signals import NOT_AVAILABLE
from edgevs_runtime.recordings.logs.mf4.blocks import Blocks, Broken
from edgevs_runtime.recordings.measurements.soundness import check_version_3, check_version_4

_OPENING = threading.Lock()  # two threads that redirect stdout at once would lose it
_BUS_EVENT = re.compile(  # the standard's names, and not a measurement such as CAN_ErrorCount
    r"(?:CAN|LIN|FLX|ETH|MOST)_(?:(?:Data|Remote|Error|Overload|Null)?Frame(?:Header)?|"
    r"(?:Checksum|Transmission|Receive|Sync)Error|Pdu|WakeUp)(?:\.|$)"
)
_LABELLED_VALUE = re.compile(r"(?:param_val|val|lower)_\d+")  # as a conversion names them
_TEXT_AND_BYTES_IN_VERSION_3 = (7, 8)
_LAST_NUMBER_IN_VERSION_4 = 5


@contextlib.contextmanager
def opened(path: Path, damage: Damage) -> Iterator[Any]:
    asammdf = require("asammdf", "train", f"reading {path}")
    logging.getLogger("asammdf").disabled = True
    with seekable(path, damage) as plain, tempfile.TemporaryDirectory(prefix="edgevs-") as scratch:
        sound = _sound_file(path, plain, Path(scratch), damage)
        with library_errors(path):
            mdf = _open(asammdf, sound, scratch)
        try:
            yield mdf
        finally:
            mdf.close()


def _open(asammdf: Any, path: Path, scratch: str) -> Any:
    """What asammdf leaves of a file that it could not open prints a traceback when it is collected, so do that here."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return asammdf.MDF(path, process_bus_logging=False, use_display_names=False, temporary_folder=scratch)
        except Exception as error:
            reason = first_line(error)
        gc.collect()
        raise ValueError(reason)
    finally:
        sys.unraisablehook = hook


@contextlib.contextmanager
def library_errors(path: Path) -> Iterator[None]:
    """asammdf prints its troubles, and raises whatever the damage happens to trip."""
    try:
        with _OPENING, contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except EdgevsError:
        raise
    except Exception as error:
        raise EdgevsError(f"{path} is a damaged MDF ({first_line(error)}). Copy or export it again") from error


def _sound_file(path: Path, plain: Path, scratch: Path, damage: Damage) -> Path:
    """Under a name that asammdf takes as it is; a copy only if it has to be patched."""
    with plain.open("rb") as file:
        is_version_4 = file.read(9).endswith(b"4")
        try:
            patches = check_version_4(Blocks(file, path)) if is_version_4 else check_version_3(file)
        except Broken as place:
            raise EdgevsError(
                f"{path} is cut off or damaged at {place}, in the blocks that describe its data. "
                "Copy it from the logger again"
            ) from place
    sound = scratch / "measurement.mdf"
    if not patches:
        with contextlib.suppress(OSError):  # not every system has links
            sound.symlink_to(plain.resolve())
            return sound
    with room_needed(), shutil.copyfile(plain, sound).open("r+b") as file:
        for address, number in patches.items():
            file.seek(address)
            file.write(number.to_bytes(8, "little"))
    if patches:
        damage.remarks.append("it is cut off or damaged; read all that is left")
    return sound


def is_number(mdf: Any, group: Any, index: int) -> bool:
    """One number a record. The elements of an array are channels of their own."""
    channel = group.channels[index]
    if mdf.version < "4":
        has_number_type = channel.data_type not in _TEXT_AND_BYTES_IN_VERSION_3
    else:
        has_number_type = channel.data_type <= _LAST_NUMBER_IN_VERSION_4
    return has_number_type and not group.channel_dependencies[index]


def is_of_a_bus(group: Any) -> bool:
    """Whether its records are frames or other events. Their parts may have names as plain as ID."""
    return any(_BUS_EVENT.match(channel.name) for channel in group.channels)


def fits_its_record(mdf: Any, group: Any, index: int) -> bool:
    channel = group.channels[index]
    if mdf.version < "4":
        start = channel.start_offset + 8 * getattr(channel, "additional_byte_offset", 0)
    else:
        start = 8 * channel.byte_offset + channel.bit_offset
    return bool(channel.bit_count <= 64 and start + channel.bit_count <= 8 * group.channel_group.samples_byte_nr)


def whole_records(group: Any) -> int:
    """How many its data blocks hold, whatever it says."""
    header = group.channel_group
    size = header.samples_byte_nr + (
        0 if getattr(group, "uses_ld", False) else getattr(header, "invalidation_bytes_nr", 0)
    )
    return int(sum(block.original_size for block in group.get_data_blocks()) // max(size, 1))


def unit_of(channel: Any) -> str:
    return str(getattr(channel, "unit", "") or getattr(channel.conversion, "unit", "") or "").strip()


def limit_records(mdf: Any, number: int, count: int) -> None:
    """asammdf makes room for as many as a group says that it has."""
    mdf.groups[number].channel_group.cycles_nr = count
    if number in mdf.virtual_groups:
        mdf.virtual_groups[number].cycles_nr = count


def names_states(channel: Any) -> bool:
    """Whether it is a switch or a gear with a table of texts, and no quantity with a few special values."""
    ordinary = [label for label in _labels(channel.conversion) if not NOT_AVAILABLE.fullmatch(label)]
    if not ordinary or _scales(channel.conversion) or unit_of(channel).strip("-"):
        return False
    labelled = [raw for key, raw in vars(channel.conversion).items() if _LABELLED_VALUE.fullmatch(key)]
    return len(ordinary) > 1 or sorted(labelled) == [0, 1]  # such as Invalid and Valid


def _labels(conversion: Any) -> list[str]:
    """The texts of its table, but for the default one."""
    entries = [entry for key, entry in _references(conversion).items() if key.startswith("text_")]
    entries += [
        value for key, value in getattr(conversion, "__dict__", {}).items() if key.startswith("text_")
    ]  # version 3
    return [label for entry in entries if isinstance(entry, bytes) and (label := _text(entry))]


def _references(conversion: Any) -> dict[str, Any]:
    return getattr(conversion, "referenced_blocks", None) or {}


def _scales(conversion: Any) -> bool:
    """Whether some entry of its table of texts is a conversion to a number."""
    default = _references(conversion).get("default_addr")
    numeric = [inner for inner in _inner_conversions(conversion) if not _references(inner)]
    return any(inner is not default or not _changes_nothing(inner) for inner in numeric)


def _changes_nothing(conversion: Any) -> bool:
    probes = np.arange(3.0)
    return bool(np.array_equal(conversion.convert(probes), probes))


def _inner_conversions(conversion: Any) -> list[Any]:
    return [entry for entry in _references(conversion).values() if hasattr(entry, "convert")]


def _text(label: bytes | str) -> str:
    return (label.decode("latin-1") if isinstance(label, bytes) else label).strip("\0 ")


def physical_values(signal: Any) -> np.ndarray:
    """Of a channel that was selected raw. NaN where the file says that there is no measurement."""
    raw, conversion = signal.samples, signal.conversion
    if conversion is None or not len(raw):
        values = raw.astype(float)
    elif _labels(conversion) or _inner_conversions(conversion):
        distinct, places = np.unique(raw, return_inverse=True)
        values = _through_text_table(distinct, conversion, names_states(signal))[places]
    else:
        converted = conversion.convert(raw.astype(float) if raw.dtype.itemsize < 8 else raw)
        values = (converted if converted.dtype.kind in "iuf" else raw).astype(float)
    if signal.invalidation_bits is not None:
        values[np.asarray(signal.invalidation_bits, bool)] = np.nan
    return values


def _through_text_table(raw: np.ndarray, conversion: Any, is_state: bool) -> np.ndarray:
    """asammdf can pass over texts, but then it also passes over the scale that lies behind them."""
    values = np.full(len(raw), np.nan)
    is_scaled = _scales(conversion)
    default: Any = _references(conversion).get("default_addr")
    for place, converted in enumerate(conversion.convert(raw, as_object=True).tolist()):
        if not isinstance(converted, bytes | str):
            values[place] = converted
        elif NOT_AVAILABLE.fullmatch(_text(converted)) and not is_state:
            continue
        elif not is_scaled:
            values[place] = raw[place]
        elif hasattr(default, "convert"):
            (number,) = default.convert(raw[place : place + 1], as_object=True).tolist()
            values[place] = np.nan if isinstance(number, bytes | str) else number
    return values
