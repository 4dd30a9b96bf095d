"""Hex or decimal? For logs that may have either and do not say. Each answer is None where a sample cannot tell."""

import re
from collections.abc import Sequence

from edgevs_runtime.bus.frames import ID_BITS

_SHOWS_HEX = re.compile(rb"(?i)^0x|[a-f]|h$")


def base_of_bytes(words: Sequence[bytes]) -> int | None:
    """By a vote, so that one damaged line cannot decide it."""
    for_hex = sum(bool(_SHOWS_HEX.search(word)) or (len(word) == 2 and word.startswith(b"0")) for word in words)
    for_decimal = sum(len(word) == 3 and word.isdigit() for word in words)
    return None if for_hex == for_decimal else 16 if for_hex > for_decimal else 10


def base_of_ids(words: Sequence[bytes]) -> int | None:
    for_hex = sum(bool(_SHOWS_HEX.search(word)) for word in words)
    for_decimal = sum(word.isdigit() and _is_odd_as_hex(word) for word in words)
    if for_hex or for_decimal:
        return 16 if for_hex >= for_decimal else 10
    is_padded = any(len(word) > 1 and word.startswith(b"0") for word in words)
    return 16 if is_padded else None


def _is_odd_as_hex(word: bytes) -> bool:
    """Too large for any id, or just too large for a standard one."""
    number = int(word, 16)
    return number > ID_BITS or (number > 0x7FF and len(word) <= 4 and int(word) <= 0x7FF)
