"""PackStream, Bolt's encoding of values. What a structure means is left to the caller."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, Final

from geolayer.errors import InvalidInput, LimitExceeded
from geolayer_node.bolt.limits import NESTING_MAX, ROW_BYTES_MAX, VALUES_MAX

Structure = tuple[int, Sequence[Any]]  # a tag and fields

_NULL, _FLOAT, _FALSE, _TRUE = range(0xC0, 0xC4)
_TINY_STRING, _TINY_LIST, _TINY_MAP, _STRUCTURE = 0x80, 0x90, 0xA0, 0xB0  # the low four bits are the size
_INTEGER, _BYTES, _STRING, _LIST, _MAP = 0xC8, 0xCC, 0xD0, 0xD4, 0xD8  # the low two bits choose a width

_SHORT_BYTES_MAX: Final = 16
_CONSTANTS: Final = {_NULL: None, _FALSE: False, _TRUE: True}
_NUMBERS: Final = {_FLOAT: struct.Struct(">d")} | {
    _INTEGER + width: struct.Struct(f">{code}") for width, code in enumerate("bhiq")
}
_SIZED: Final = {
    first + width: (kind, struct.Struct(f">{code}"))
    for first, kind in ((_BYTES, _BYTES), (_STRING, _TINY_STRING), (_LIST, _TINY_LIST), (_MAP, _TINY_MAP))
    for width, code in enumerate("BHI")
}
_pack_float, _pack_int8, _pack_int16, _pack_int32, _pack_int64, _pack_size16, _pack_size32 = (
    struct.Struct(f">B{code}").pack for code in "dbhiqHI"
)


class Malformed(InvalidInput):
    def __init__(self, cause: str) -> None:
        super().__init__(f"the message is not valid Bolt: {cause}. Use a Neo4j driver, or update it.")


class Packer:
    """`structure_of` takes every value that is not one of Python's plain ones."""

    def __init__(self, structure_of: Callable[[Any], Structure]) -> None:
        self._structure_of = structure_of
        self._last_entries: dict[str, tuple[Any, bytearray]] = {}

    def message(self, tag: int, *fields: Any) -> bytearray:
        out = bytearray((_STRUCTURE + len(fields), tag))
        self._add_all(out, fields)
        return out

    def summary(self, tag: int, entries: dict[str, Any]) -> bytearray:
        """A message of one map, whose keys are the server's own. Most values are as they were last time."""
        out, last_entries = bytearray((_STRUCTURE + 1, tag)), self._last_entries
        _add_count(out, _TINY_MAP, _MAP, len(entries))
        for key, value in entries.items():
            last = last_entries.get(key)
            if last is None or last[0] != value:
                self._add_all(packed := bytearray(), (key, value))
                last = last_entries[key] = value, packed
            out += last[1]
        return out

    def _add_all(self, out: bytearray, values: Any) -> None:
        """One loop for all the values of a container, since a call for each would double the time."""
        for value in values:
            kind = type(value)
            if kind is str:
                data = value.encode(errors="replace")
                if (size := len(data)) < 16:
                    out.append(_TINY_STRING + size)
                else:
                    _add_size(out, _STRING, size)
                out += data
            elif kind is int:
                if -16 <= value < 128:
                    out.append(value & 0xFF)
                else:
                    out += _wide_integer(value)
            elif kind is list or kind is tuple:
                _add_count(out, _TINY_LIST, _LIST, len(value))
                self._add_all(out, value)
            elif kind is dict:
                _add_count(out, _TINY_MAP, _MAP, len(value))
                self._add_all(out, chain.from_iterable(value.items()))
            elif kind is float:
                out += _pack_float(_FLOAT, value)
            elif kind is bool:
                out.append(_TRUE if value else _FALSE)
            elif value is None:
                out.append(_NULL)
            elif kind is bytes:
                _add_size(out, _BYTES, len(value))
                out += value
            else:
                tag, fields = self._structure_of(value)
                out += bytes((_STRUCTURE + len(fields), tag))
                self._add_all(out, fields)


def _wide_integer(value: int) -> bytes:
    if -0x8000 <= value < 0x8000:
        return _pack_int8(_INTEGER, value) if -128 <= value < 0 else _pack_int16(_INTEGER + 1, value)
    if -0x8000_0000 <= value < 0x8000_0000:
        return _pack_int32(_INTEGER + 2, value)
    return _pack_int64(_INTEGER + 3, value)


def _add_count(out: bytearray, tiny_marker: int, marker: int, count: int) -> None:
    if count < 16 and len(out) <= ROW_BYTES_MAX:
        out.append(tiny_marker + count)
    else:
        _add_size(out, marker, count)


def _add_size(out: bytearray, marker: int, size: int) -> None:
    # Checked as it grows: a list that holds another many times over is small only in memory.
    if len(out) + size > ROW_BYTES_MAX:
        raise LimitExceeded(f"a row is larger than {ROW_BYTES_MAX >> 20} MiB. Return its lists as rows.")
    if size < 0x100:
        out += bytes((marker, size))
    else:
        out += _pack_size16(marker + 1, size) if size < 0x10000 else _pack_size32(marker + 2, size)


class Unpacker:
    """`value_of` takes the tag and fields of every structure inside a message. For one thread."""

    def __init__(self, value_of: Callable[[int, list[Any]], Any]) -> None:
        self._value_of = value_of
        self._values_left = 0
        self._last_short: tuple[bytes | None, tuple[int, list[Any]]] = None, (0, [])

    def message(self, data: bytes) -> tuple[int, list[Any]]:
        """The result must not be changed: a short message, such as PULL, mostly comes again the same."""
        if len(data) > _SHORT_BYTES_MAX:
            return self._decode(data)
        if data != self._last_short[0]:
            self._last_short = data, self._decode(data)
        return self._last_short[1]

    def _decode(self, data: bytes) -> tuple[int, list[Any]]:
        if len(data) < 2 or data[0] & 0xF0 != _STRUCTURE:
            raise Malformed("it is not a structure")
        self._values_left = VALUES_MAX
        try:
            fields, end = self._read(data, 2, data[0] & 0x0F, NESTING_MAX)
        except (IndexError, struct.error):
            raise Malformed("it ends in the middle of a value") from None
        except UnicodeDecodeError:
            raise Malformed("a string is not UTF-8") from None
        if end != len(data):
            raise Malformed("bytes follow its last field")
        return data[1], fields

    def _read(self, data: bytes, at: int, count: int, levels_left: int) -> tuple[list[Any], int]:
        """`count` values, and where they end."""
        self._values_left -= count
        if count > len(data) - at:
            raise IndexError
        if self._values_left < 0:
            raise LimitExceeded(f"a message holds more than {VALUES_MAX:,} values. Send smaller batches.")
        if not levels_left:
            raise LimitExceeded(f"a message nests more than {NESTING_MAX} levels deep. Flatten it.")
        values: list[Any] = []
        add = values.append
        for _ in range(count):
            marker = data[at]
            at += 1
            if marker < 0x80 or marker >= 0xF0:
                add(marker if marker < 0x80 else marker - 0x100)
                continue
            if marker < _NULL:
                kind, size = marker & 0xF0, marker & 0x0F
            elif number := _NUMBERS.get(marker):
                add(number.unpack_from(data, at)[0])
                at += number.size
                continue
            elif marker in _SIZED:
                kind, width = _SIZED[marker]
                (size,) = width.unpack_from(data, at)
                at += width.size
            elif marker in _CONSTANTS:
                add(_CONSTANTS[marker])
                continue
            else:
                raise Malformed(f"no value begins with 0x{marker:02X}")

            if kind in (_TINY_STRING, _BYTES):
                start, at = at, at + size
                if at > len(data):
                    raise IndexError
                add(data[start:at] if kind == _BYTES else data[start:at].decode())
            elif not size and kind != _STRUCTURE:
                add({} if kind == _TINY_MAP else [])
            elif kind == _TINY_MAP:
                inner, at = self._read(data, at, 2 * size, levels_left - 1)
                add(_map_of(inner))
            elif kind == _TINY_LIST:
                inner, at = self._read(data, at, size, levels_left - 1)
                add(inner)
            else:
                tag = data[at]
                inner, at = self._read(data, at + 1, size, levels_left - 1)
                add(self._value_of(tag, inner))
        return values, at


def _map_of(keys_and_values: list[Any]) -> dict[str, Any]:
    entries, parts = {}, iter(keys_and_values)
    for key in parts:
        if type(key) is not str:
            raise Malformed("a map's key is not a string")
        entries[key] = next(parts)
    return entries
