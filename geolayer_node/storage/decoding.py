"""Decodes chosen properties of many records or edges in one call, skipping the others."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from operator import attrgetter, iadd, methodcaller
from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.plumbing.packing import pack, unpack
from geolayer.values import Value

_PLAIN: Final = frozenset((type(None), bool, int, float, str, bytes))
_NO_PROPERTIES: Final = pack({})
_BLOBS: Final = msgspec.msgpack.Decoder(list[list[bytes]])


def array_of(packed: Iterable[bytes | memoryview], count: int) -> bytes:
    """The MessagePack array of the `count` values that lie one after another in `packed`."""
    return b"".join([b"\xdd" + count.to_bytes(4), *packed])


def record_columns(
    payloads: Iterable[bytes | memoryview], count: int, keys: tuple[str, ...], *, with_labels: bool
) -> tuple[list[tuple[str, ...]], list[NDArray[Any]]]:
    """The labels of each record, if asked for, and for each key the value in each record."""
    rows = _records_decoder(keys, with_labels).decode(array_of(payloads, count))
    labels = [row.labels for row in rows] if with_labels else []
    return labels, _columns([row.properties for row in rows], keys)


def property_column(packed: Sequence[bytes], key: str) -> NDArray[Any]:
    """One property of each edge."""
    if not all(packed):
        packed = [each or _NO_PROPERTIES for each in packed]
    return _columns(_properties_decoder(key).decode(array_of(packed, len(packed))), (key,))[0]


def array_of_values(values: list[Value]) -> NDArray[Any]:
    """int64 or float64 when that fits all, else objects."""
    return _typed(values, set(map(type, values)))


def entry_properties(blobs: list[bytes | None], lengths: list[int]) -> list[bytes]:
    """The packed properties of all entries of some lists, from what `PackedLists.properties` has for each."""
    by_list = _BLOBS.decode(array_of([blob or b"\x90" for blob in blobs], len(blobs)))
    if not all(by_list):
        by_list = [own or [b""] * length for own, length in zip(by_list, lengths, strict=True)]
    return reduce(iadd, by_list, list[bytes]())


def _columns(properties: list[Any], keys: tuple[str, ...]) -> list[NDArray[Any]]:
    columns, are_fields = [], _are_field_names(keys)
    for n, key in enumerate(keys):
        if are_fields and not n:  # twice as quick as a getter
            values = [each.value0 for each in properties]
        else:
            values = list(
                map(attrgetter(f"value{n}") if are_fields else methodcaller("get", key), properties)
            )
        if not (kinds := set(map(type, values))) <= _PLAIN:
            values = unpack(pack(values), list)  # dates and times are still extensions, which this knows
        columns.append(_typed(values, kinds))
    return columns


def _typed(values: list[Value], kinds: set[type]) -> NDArray[Any]:
    if kinds == {int} or kinds == {float}:
        code = "q" if int in kinds else "d"
        return np.frombuffer(array(code, values), np.int64 if int in kinds else np.float64)
    return np.fromiter(values, object, len(values))


def _are_field_names(keys: tuple[str, ...]) -> bool:
    """msgspec refuses a field whose name JSON would have to escape."""
    return all(key and key.isprintable() and '"' not in key and "\\" not in key for key in keys)


def _properties_type(keys: tuple[str, ...]) -> Any:
    if not _are_field_names(keys):
        return dict
    names = {f"value{n}": key for n, key in enumerate(keys)}
    return msgspec.defstruct("Chosen", [(name, Any, None) for name in names], rename=names, gc=False)


@lru_cache(256)
def _properties_decoder(key: str) -> msgspec.msgpack.Decoder[list[Any]]:
    return msgspec.msgpack.Decoder(list[_properties_type((key,))])  # type: ignore[misc]


@lru_cache(256)
def _records_decoder(keys: tuple[str, ...], with_labels: bool) -> msgspec.msgpack.Decoder[list[Any]]:
    labels: Any = tuple[str, ...] if with_labels else msgspec.Raw
    fields = [("labels", labels), ("properties", _properties_type(keys))]
    row = msgspec.defstruct("Row", fields, array_like=True, gc=False)
    return msgspec.msgpack.Decoder(list[row])  # type: ignore[valid-type]
