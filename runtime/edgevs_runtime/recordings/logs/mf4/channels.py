"""The channels that make up a CAN frame's record, and their values."""

from dataclasses import dataclass

import numpy as np

from edgevs_runtime.recordings.logs.mf4.blocks import Block, Blocks, Broken

# Types of channel. A virtual one takes no room: its raw value is the number of the record.
VARIABLE_LENGTH, _MASTER, _VIRTUAL_MASTER, _VIRTUAL = 1, 2, 3, 6
_SIGNED, _FLOAT, _BIG_ENDIAN = (2, 3), (4, 5), (1, 3, 5)  # types of data
_LINEAR, _RATIONAL, _FORMULA, _INTERPOLATED, _TABLE, _RANGES = range(1, 7)  # types of conversion
_FEWEST_PARAMETERS = {_LINEAR: 2, _RATIONAL: 6, _INTERPOLATED: 2, _TABLE: 2, _RANGES: 1}
_PARTS, _NAME, _CONVERSION, _DATA = 1, 2, 4, 5  # a channel's links


@dataclass(frozen=True)
class Channel:
    type: int
    data_type: int
    byte: int  # where it starts in the record
    bit: int
    bits: int
    conversion: int
    parameters: np.ndarray
    data: int  # the address of its values, if they vary in length

    def values(self, records: np.ndarray, first: int) -> np.ndarray:
        """Converted, for these (record, byte). `first` is the number of the first."""
        is_virtual = self.type in (_VIRTUAL, _VIRTUAL_MASTER)
        return self._converted(first + np.arange(len(records)) if is_virtual else self.raw(records))

    def raw(self, records: np.ndarray) -> np.ndarray:
        order = ">" if self.data_type in _BIG_ENDIAN else "<"
        cells = records[:, self.byte : self.byte + min((self.bit + self.bits + 7) // 8, 8)]
        size = cells.shape[1]
        if self.data_type in _FLOAT and size in (4, 8):
            return cells.view(f"{order}f{size}")[:, 0].astype(float)
        if size not in (1, 2, 4, 8):
            padding = (8 - size, 0) if order == ">" else (0, 8 - size)
            cells, size = np.pad(cells, ((0, 0), padding)), 8
        numbers = cells.view(f"{order}u{size}")[:, 0].astype(np.int64) >> self.bit
        if self.bits >= 63:
            return numbers
        numbers &= (1 << self.bits) - 1
        sign = 1 << self.bits >> 1 if self.data_type in _SIGNED else 0
        return (numbers ^ sign) - sign

    def _converted(self, raw: np.ndarray) -> np.ndarray:
        """A conversion to text, such as 0 to "Rx", leaves the number as it is."""
        given = self.parameters
        if self.conversion == _LINEAR:
            return given[0] + given[1] * raw
        if self.conversion == _RATIONAL:
            return np.polyval(given[:3], raw) / np.polyval(given[3:6], raw)
        if self.conversion in (_INTERPOLATED, _TABLE):
            keys, values = given[: len(given) // 2 * 2].reshape(-1, 2).T
            if self.conversion == _INTERPOLATED:
                return np.interp(raw, keys, values)
            return values[np.searchsorted((keys[:-1] + keys[1:]) / 2, raw)]
        if self.conversion == _RANGES:
            converted = np.full(len(raw), given[-1])
            for low, high, value in given[: len(given) // 3 * 3].reshape(-1, 3):
                converted[(raw >= low) & (raw <= high)] = value
            return converted
        return raw


def channel_names(blocks: Blocks, group: Block) -> list[str]:
    return [blocks.text(channel.link(_NAME)) for channel in blocks.chain(group.link(1), "CN")]


def frame_channels(blocks: Blocks, group: Block, kind: str, record_size: int) -> dict[str, Channel]:
    """The parts of `kind`, such as CAN_DataFrame, by their last names; and the master channel as "time"."""
    found = {}
    for outer in blocks.chain(group.link(1), "CN"):
        name = blocks.text(outer.link(_NAME))
        if blocks.fields(outer, "B")[0] in (_MASTER, _VIRTUAL_MASTER):
            found["time"] = outer
        elif name.startswith(f"{kind}."):
            found[name.rpartition(".")[2]] = outer
        elif name == kind:
            for inner in blocks.chain(outer.link(_PARTS), "CN"):
                found[blocks.text(inner.link(_NAME)).rpartition(".")[2]] = inner
    wanted = ("time", "BusChannel", "ID", "IDE", "DLC", "DataLength", "DataBytes")
    return {name: _channel(blocks, found[name], record_size) for name in wanted if name in found}


def _channel(blocks: Blocks, block: Block, record_size: int) -> Channel:
    channel_type, data_type, bit, byte, bits = blocks.fields(block, "<BxBBII")
    if block.link(_PARTS) and (array := blocks.at(block.link(_PARTS))).kind == "CA":
        bits *= blocks.fields(array, "<16xQ")[0]  # the channel is one element of it
    takes_room = channel_type not in (_VIRTUAL, _VIRTUAL_MASTER)
    if takes_room and (bit > 7 or not bits or 8 * byte + bit + bits > 8 * record_size):
        raise Broken(block.address)
    conversion, parameters = _conversion(blocks, block.link(_CONVERSION))
    return Channel(channel_type, data_type, byte, bit, bits, conversion, parameters, block.link(_DATA))


def _conversion(blocks: Blocks, address: int) -> tuple[int, np.ndarray]:
    if not address:
        return 0, np.zeros(0)
    block = blocks.at(address, "CC")
    conversion, count = blocks.fields(block, "<B5xH")
    if conversion == _FORMULA or count < _FEWEST_PARAMETERS.get(conversion, 0):
        raise Broken(address)
    return conversion, np.array(blocks.fields(block, f"<24x{count}d"))
