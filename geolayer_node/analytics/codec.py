"""Lossless packing of the arrays that cross the WAN.

Numbers are laid out byte plane by byte plane and compressed with Zstandard, so that bytes which are
nearly constant, such as the high ones of small integers and the exponents of floats, cost almost nothing.
"""

from __future__ import annotations

from typing import Any, Final

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_EXACT_INTEGER_MAX: Final = 2**53
_BYTES_WORTH_COMPRESSING: Final = 64
_ZSTD_LEVEL: Final = 1  # higher levels take longer than their saving takes to send


class Packed(msgspec.Struct, frozen=True, array_like=True):
    dtype: str
    length: int
    as_integers: bool
    as_steps: bool
    planes: list[bytes]  # least significant first; one that is shorter than `length` is compressed


def packed(array: NDArray[Any], *, as_steps: bool = False) -> Packed:
    """`as_steps` keeps the differences between integers, which suits those that mostly rise."""
    as_integers = array.dtype.kind != "f" or _all_whole(array)
    if as_integers:
        signed = array.astype(np.int64)
        if as_steps:
            signed = np.diff(signed, prepend=0)
        words = (signed << 1 ^ signed >> 63).view(np.uint64)  # zigzag: small negatives stay small
    else:
        words = array.astype(np.float64).view(np.uint64)
    width = (int(words.max(initial=0)).bit_length() + 7) // 8
    by_byte = words.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)
    planes = [_compressed(by_byte[:, plane].tobytes()) for plane in range(width)]
    return Packed(array.dtype.str, len(array), as_integers, as_steps, planes)


def unpacked(message: Packed) -> NDArray[Any]:
    by_byte = np.zeros((message.length, 8), np.uint8)
    for position, plane in enumerate(message.planes):
        if len(plane) < message.length:
            plane = pa.decompress(plane, message.length, "zstd", asbytes=True)
        by_byte[:, position] = np.frombuffer(plane, np.uint8)
    words = by_byte.reshape(-1).view("<u8")
    if not message.as_integers:
        return words.view("<f8").astype(message.dtype, copy=False)
    signed = (words >> 1 ^ -(words & 1)).view(np.int64)
    return np.asarray(signed.cumsum() if message.as_steps else signed, message.dtype)


def _all_whole(array: NDArray[np.float64]) -> bool:
    return bool((np.abs(array) < _EXACT_INTEGER_MAX).all() and (array == np.floor(array)).all())


def _compressed(plane: bytes) -> bytes:
    if len(plane) < _BYTES_WORTH_COMPRESSING:
        return plane
    smaller: bytes = pa.Codec("zstd", _ZSTD_LEVEL).compress(plane, asbytes=True)
    return smaller if len(smaller) < len(plane) else plane
