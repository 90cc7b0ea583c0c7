"""Reads many vertices' records and edge lists from the store in one ordered scan.

Reading is the floor under every analysis. A scan is several times faster than looking items up, and it
leaves the cache to the online queries. Whole batches of values are decoded in one call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice
from operator import itemgetter
from typing import Annotated, Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import MEMBERS, RECORD, SEQUENCE_BITS, Ids, root_of
from geolayer.errors import InvalidInput, Unavailable
from geolayer_node.analytics.partition import Floats
from geolayer_node.storage import keys, records
from geolayer_node.storage.chunks import NO_IDS, Chunk, integers, visible
from geolayer_node.storage.lists import Head
from geolayer_node.storage.store import Store

_PAIRS_PER_BATCH: Final = 4096  # a few milliseconds, after which online queries get their turn
_facet_of: Final = itemgetter(slice(len(keys.head(0, RECORD)), None))
_PAYLOAD_AT: Final = len(records.encode_version(0, b""))
_ARRAY_32, _EMPTY_MAP = b"\xdd", b"\x80"  # MessagePack
_UNWANTED, _RECORD = -2, -1

Key = int | str | None
_Stored = tuple[Ids, NDArray[np.int32], bytes]  # lists: their vertices, facet codes and packed heads


@dataclass(frozen=True)
class Lists:
    """Edge lists: the first three arrays have an entry for each list, and the others for each edge."""

    vertices: Ids
    facet_codes: NDArray[np.int32]  # positions in `facets`
    sizes: Ids
    neighbours: Ids
    weights: Floats | None
    facets: list[str]


@dataclass
class Names:
    """The key and the labels of each vertex that was read."""

    keys: list[Key] = field(default_factory=list)
    label_codes: list[int] = field(default_factory=list)
    code_by_labels: dict[tuple[str, ...], int] = field(default_factory=dict)


def members(store: Store, labels: Sequence[str], ts: int) -> Ids:
    """The vertices homed here that have any of `labels` (none: all vertices), ascending."""
    root = root_of(store.shard)
    found = [store.lists([root], MEMBERS + label, ts).get(root) for label in labels or [""]]
    parts = [integers(entries.keys) for entries in found if entries]
    return parts[0] if len(parts) == 1 else np.unique(np.concatenate([NO_IDS, *parts]))


class _LeanChunk(msgspec.Struct, array_like=True, gc=False):
    """A `Chunk` whose ids and properties are skipped."""

    keys: bytes = b""
    ids: msgspec.Raw = msgspec.Raw()
    properties: msgspec.Raw = msgspec.Raw()
    born: bytes = b""
    died: bytes = b""


class _LeanHead(msgspec.Struct, array_like=True, gc=False):
    revision: int
    changed_ts: int
    inline: _LeanChunk
    directory: bytes = b""


class Scan:
    """Reads what the store has of some vertices as of `ts`.

    Records are read if there is a `key`, and edges' weights if there is a `weight`. Lists that it
    `may_want` are kept as they are stored, which costs little and saves a second scan.
    """

    def __init__(
        self,
        store: Store,
        ts: int,
        wants: Callable[[str], bool],
        key: str | None,
        weight: str | None,
        may_want: Callable[[str], bool] = lambda facet: False,
    ) -> None:
        self.names = Names()
        self._store, self._ts, self._key, self._weight = store, ts, key, weight
        self._wants = wants
        self._codes = _FacetCodes(lambda facet: wants(facet) or may_want(facet), with_records=key is not None)
        self._set_aside: list[_Stored] = []
        self._record_decoder = _record_decoder(key or "")
        self._weight_decoder = _weight_decoder(weight or "")
        self._head_decoder = _list_decoder(Head if weight else _LeanHead)

    def read(self, vertices: Ids, check: Callable[[], None]) -> Lists:
        """`vertices` must ascend."""
        return self._decode(self._stored_lists(vertices), check)

    def read_set_aside(self, check: Callable[[], None]) -> Lists:
        return self._decode(self._set_aside, check)

    def _stored_lists(self, vertices: Ids) -> Iterator[_Stored]:
        for item_keys, values in self._batches(vertices):
            owners = _numbers_in(item_keys, len(keys.HEAD))
            codes = np.fromiter(
                map(self._codes.__getitem__, map(_facet_of, item_keys)), np.int32, len(owners)
            )
            selected = vertices[np.searchsorted(vertices, owners).clip(max=len(vertices) - 1)] == owners
            is_record, is_list = selected & (codes == _RECORD), selected & (codes >= 0)
            self._add_records(owners[is_record], _chosen(values, is_record))
            wanted = np.isin(
                codes, [code for code, facet in enumerate(self._codes.facets) if self._wants(facet)]
            )
            now, later = is_list & wanted, is_list & ~wanted
            if later.any():
                self._set_aside.append((owners[later], codes[later], _as_array(_chosen(values, later))))
            yield owners[now], codes[now], _as_array(_chosen(values, now))

    def _decode(self, batches: Iterable[_Stored], check: Callable[[], None]) -> Lists:
        parts = [(NO_IDS, np.empty(0, np.int32), NO_IDS, NO_IDS, np.empty(0))]
        for owners, codes, heads in batches:
            check()
            parts.append(self._lists(owners, codes, self._head_decoder.decode(heads)))
        self._store.records([], self._ts)  # fails if versions of this snapshot were forgotten meanwhile
        owners, codes, sizes, neighbours, weights = map(np.concatenate, zip(*parts, strict=True))
        return Lists(owners, codes, sizes, neighbours, weights if self._weight else None, self._codes.facets)

    def _batches(self, vertices: Ids) -> Iterator[tuple[Sequence[bytes], Sequence[bytes]]]:
        """Ids begin with the vertex's kind, so one range for each kind skips most unselected labels."""
        for run in np.split(vertices, np.flatnonzero(np.diff(vertices >> SEQUENCE_BITS)) + 1):
            if len(run):
                start, end = keys.vertex_range(keys.HEAD, int(run[0]), int(run[-1]) + 1)
                flat = chain.from_iterable(self._store.disk.scan(start, end))  # pairs would keep the GC busy
                while batch := list(islice(flat, 2 * _PAIRS_PER_BATCH)):
                    yield batch[::2], batch[1::2]

    def _add_records(self, vertices: Ids, values: list[bytes]) -> None:
        payloads = [value[_PAYLOAD_AT:] for value in values]
        written_ts = _numbers_in(values, 0)
        for newer in np.flatnonzero(written_ts > self._ts).tolist():
            record = self._store.record(int(vertices[newer]), self._ts)
            assert record is not None, "it was a member at this time"
            payloads[newer] = records.pack_record(record)
        try:
            decoded = self._record_decoder.decode(_as_array(payloads))
        except msgspec.ValidationError:
            vertex, value = _first_misfit(self._record_decoder, vertices, payloads, records.unpack_record)
            raise InvalidInput(
                f"`{self._key}` of vertex {vertex} is {value.properties[self._key]!r:.60}, but a key is an "
                "integer or a string. Name another property as the key."
            ) from None
        self.names.keys += [record.properties.value for record in decoded]
        codes = self.names.code_by_labels
        self.names.label_codes += [codes.setdefault(record.labels, len(codes)) for record in decoded]

    def _lists(
        self, owners: Ids, codes: NDArray[np.int32], heads: list[Head]
    ) -> tuple[Ids, NDArray[np.int32], Ids, Ids, Floats]:
        chunks = [head.inline for head in heads]
        for at, head in enumerate(heads):
            if head.directory:
                chunks[at] = self._long_list(int(owners[at]), self._codes.facets[codes[at]])
            elif (inline := head.inline).born or inline.died:  # it has changed since it was loaded
                whole = (
                    inline if self._weight else Chunk(inline.keys, inline.keys, [], inline.born, inline.died)
                )
                chunks[at] = visible(whole, self._ts)
        columns = [chunk.keys for chunk in chunks]
        sizes = np.fromiter(map(len, columns), np.int64, len(columns)) // 8
        weights = self._weights(owners, sizes, chunks) if self._weight else np.empty(0)
        return owners, codes, sizes, integers(b"".join(columns)), weights

    def _long_list(self, vertex: int, facet: str) -> Chunk:
        entries = self._store.lists([vertex], facet, self._ts).get(vertex)
        if entries is None:
            raise Unavailable("a copy was retired while it was being read. Run the analysis again.")
        return Chunk(entries.keys, entries.ids, entries.properties)

    def _weights(self, owners: Ids, sizes: Ids, chunks: list[Chunk]) -> Floats:
        weights = np.ones(sizes.sum())
        described = np.array([bool(chunk.properties) for chunk in chunks], np.bool_)
        payloads = [each or _EMPTY_MAP for each in chain.from_iterable(chunk.properties for chunk in chunks)]
        try:
            decoded = self._weight_decoder.decode(_as_array(payloads))
        except msgspec.ValidationError:
            vertices = np.repeat(owners[described], sizes[described])
            vertex, found = _first_misfit(self._weight_decoder, vertices, payloads, records.unpack_properties)
            raise InvalidInput(
                f"`{self._weight}` of an edge of vertex {vertex} is {found[self._weight]!r:.60}, but a "
                "weight is a number from 0 up. Mend the edge, or name another property as the weight."
            ) from None
        weights[np.repeat(described, sizes)] = [edge.value for edge in decoded]
        return weights


class _FacetCodes(dict[bytes, int]):
    def __init__(self, wants: Callable[[str], bool], with_records: bool) -> None:
        super().__init__({RECORD.encode(): _RECORD if with_records else _UNWANTED})
        self.facets: list[str] = []
        self._wants = wants

    def __missing__(self, facet: bytes) -> int:
        self[facet] = _UNWANTED
        if self._wants(facet.decode()):
            self[facet] = len(self.facets)
            self.facets.append(facet.decode())
        return self[facet]


def _numbers_in(strings: Sequence[bytes], offset: int) -> Ids:
    """The big-endian int64 at `offset` in each."""
    prefixes = np.array(strings, f"S{offset + 8}").view(np.uint8).reshape(-1, offset + 8)
    return np.ascontiguousarray(prefixes[:, offset:]).view(">i8").ravel().astype(np.int64)


def _chosen(values: Sequence[bytes], mask: NDArray[np.bool_]) -> list[bytes]:
    return list(compress(values, mask.tobytes()))


def _as_array(packed_values: list[bytes]) -> bytes:
    return b"".join([_ARRAY_32, len(packed_values).to_bytes(4), *packed_values])


def _one_property(name: str, kind: Any, default: Any) -> type[msgspec.Struct]:
    """Decodes a map of properties to its `value` for `name`, and skips the others unread."""
    return msgspec.defstruct("Property", [("value", kind, default)], rename={"value": name}, gc=False)


def _record_decoder(key: str) -> msgspec.msgpack.Decoder[Any]:
    fields = [("labels", tuple[str, ...]), ("properties", _one_property(key, Key, None))]
    return _list_decoder(msgspec.defstruct("Named", fields, array_like=True, gc=False))


def _weight_decoder(weight: str) -> msgspec.msgpack.Decoder[Any]:
    return _list_decoder(_one_property(weight, Annotated[float, msgspec.Meta(ge=0)], 1.0))


def _list_decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(list[kind])


def _first_misfit(
    decoder: msgspec.msgpack.Decoder[Any],
    vertices: Ids,
    payloads: list[bytes],
    unpack: Callable[[bytes], Any],
) -> tuple[int, Any]:
    for vertex, payload in zip(vertices.tolist(), payloads, strict=True):
        try:
            decoder.decode(_as_array([payload]))
        except msgspec.ValidationError:
            return vertex, unpack(payload)
    raise AssertionError("the batch failed to decode, so one of its values must")
