"""Many small stretches of one block of bytes, taken at once."""

import numpy as np


def rows_at(data: np.ndarray, places: np.ndarray, width: int) -> np.ndarray:
    """(place, width) bytes. Taken as one item each, they copy four times as fast as from a sliding window."""
    return _items_at(data, places, f"V{width}").view(np.uint8).reshape(len(places), width)


def numbers_at(data: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Unsigned little-endian numbers of `size` bytes."""
    return _items_at(data, places, f"<u{size}")


def _items_at(data: np.ndarray, places: np.ndarray, item: str) -> np.ndarray:
    count = max(len(data) - np.dtype(item).itemsize + 1, 0)
    return np.ndarray(count, item, data, strides=(1,))[places]
