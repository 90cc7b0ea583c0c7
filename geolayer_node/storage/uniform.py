"""Reads a number straight from packed edge properties where all edges are laid out alike.

Edges of one type mostly are, and then no Python object is made for any of them.
"""

from __future__ import annotations

from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.plumbing.packing import pack

# MessagePack's first bytes.
_BIN_8, _ARRAY_16, _MAP_16 = 0xC4, 0xDC, 0xDE
_SHORT_STRINGS: Final = range(0xA0, 0xC0)
_NUMBERS: Final = dict(
    zip(range(0xCB, 0xD4), [">f8", "u1", ">u2", ">u4", ">u8", "i1", ">i2", ">i4", ">i8"], strict=True)
)
_ENTRIES: Final = msgspec.msgpack.Decoder(dict[str, msgspec.Raw])


def uniform_numbers(blobs: list[bytes | None], count: int, key: str) -> NDArray[Any] | None:
    """One property of all `count` entries of some lists (see `PackedLists.properties`), or None."""
    packed = b"".join([blob[3 if blob[0] == _ARRAY_16 else 1 :] for blob in blobs if blob])
    if len(packed) < 3 or packed[0] != _BIN_8 or len(packed) != count * (stride := 2 + packed[1]):
        return None
    if (layout := _layout(packed[:stride], key)) is None:
        return None
    frame, start, dtype = layout
    rows = np.frombuffer(packed, np.uint8).reshape(count, stride)
    if not (rows[:, frame] == rows[0, frame]).all():
        return None
    numbers = np.ndarray(count, dtype, packed, start, (stride,))
    return numbers.astype(np.float64 if numbers.dtype.kind == "f" else np.int64)


def _layout(entry: bytes, key: str) -> tuple[list[int], int, str] | None:
    """The places of the bytes that settle where the key's number lies, that place, and its type."""
    if len(entry) < 3 or entry[2] >= _MAP_16:
        return None
    frame, start = [0, 1, 2], 3
    for name, value in _ENTRIES.decode(entry[2:]).items():
        first = start + len(pack(name))
        if entry[start:first] != pack(name):
            return None
        tag = entry[first]
        frame += range(start, first + (1 if tag in _NUMBERS or tag in _SHORT_STRINGS else len(value)))
        if name == key:
            return (frame, first + 1, _NUMBERS[tag]) if tag in _NUMBERS else None
        start = first + len(value)
    return None
