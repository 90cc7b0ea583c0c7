"""One load at one home, before it is ingested: its SST files, and what the roots will need to list it."""

from __future__ import annotations

import shutil
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Final

import msgspec
import numpy as np

from geolayer.cluster.bulk.messages import Blobs, Pairs, Part
from geolayer.cluster.items import RECORD, Ids
from geolayer.errors import InvalidInput, StorageError
from geolayer.values import Properties
from geolayer_node.model.graph import Record
from geolayer_node.model.key_hash import key_hash
from geolayer_node.storage import keys, lists, records
from geolayer_node.storage.chunks import NO_IDS
from geolayer_node.storage.rocks import write_sst

Pair = tuple[bytes, bytes]


_VERTICES_PER_REST: Final = 64


class Hashed(msgspec.Struct, frozen=True):
    """The vertices with `label` that have the property `key`, and the hash of each one's value."""

    label: str
    key: str
    hashes: Ids
    vertices: Ids


class Listing(msgspec.Struct, frozen=True):
    """What a home's new vertices add to the roots."""

    members_by_label: dict[str, Ids]  # "" has all of them
    indexed: Pairs  # those that were hashed
    hashed: list[Hashed]


class Staging:
    """Several threads may add parts at once. `indexed` are the pairs whose values are hashed."""

    def __init__(self, folder: Path, ranges: list[range], indexed: Pairs) -> None:
        self.ranges, self._indexed = ranges, indexed
        self._folder, self._lock = folder, threading.Lock()
        self.ingested = self._sealed = False
        self._files: list[Path] = []
        self._members: dict[str, list[Ids]] = defaultdict(list)
        self._hashed: dict[tuple[str, str], list[Ids]] = defaultdict(list)
        folder.mkdir(parents=True)

    def add(self, part: Part, rest: Callable[[], None]) -> None:
        """`rest` is called every so often, and may pause."""
        self._check(part)
        properties = [records.unpack_properties(each) for each in _split(part.properties, len(part.vertices))]
        chunks: list[Pair] = []
        files = [self._write(f"{part.vertices[0]}-heads", _heads(part, properties, chunks.extend, rest))]
        if chunks:
            files.append(self._write(f"{part.vertices[0]}-chunks", iter(sorted(chunks))))
        with self._lock:
            if self._sealed:
                raise InvalidInput("a part arrived after its load was sealed. Run the load again.")
            self._files += files
            self._list(part, properties)

    def seal(self) -> list[Path]:
        """The files to ingest. It may be called once."""
        with self._lock:
            staged = np.sort(np.concatenate([NO_IDS, *self._members.get("", ())]))
            reserved = np.concatenate([NO_IDS, *(np.arange(ids.start, ids.stop) for ids in self.ranges)])
            if self._sealed or not np.array_equal(staged, np.sort(reserved)):
                raise InvalidInput("the load did not send each of its vertices once. Run it again.")
            self._sealed = True
            return list(self._files)

    def listing(self) -> Listing:
        members = {label: np.sort(np.concatenate(ids)) for label, ids in self._members.items()}
        hashed = [Hashed(*pair, *np.concatenate(columns, axis=1)) for pair, columns in self._hashed.items()]
        return Listing(members, self._indexed, hashed)

    def remove_files(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _check(self, part: Part) -> None:
        """A part may never overwrite what is not its load's."""
        vertices = part.vertices
        reserved = sum(int(np.ptp(vertices.searchsorted([ids.start, ids.stop]))) for ids in self.ranges)
        if not (
            0 < len(vertices) == reserved == len(part.label_codes) == len(part.list_counts)
            and (np.diff(vertices) > 0).all()
            and part.list_counts.sum() == len(part.list_facets) == len(part.list_sizes)
            and part.list_sizes.sum() == len(part.neighbours) == len(part.edges)
        ):
            raise InvalidInput("a part of the load is malformed. Use the nodes' release of GeoLayer to load.")

    def _write(self, name: str, pairs: Iterator[Pair]) -> Path:
        path = self._folder / f"{name}.sst"
        try:
            write_sst(path, pairs)
        except Exception as error:  # rocksdict raises plain Exception
            raise StorageError(f"cannot write {path}: {error}.") from None
        return path

    def _list(self, part: Part, properties: list[Properties]) -> None:
        self._members[""].append(part.vertices.copy())  # a view would keep the whole message alive
        for code in np.flatnonzero(np.bincount(part.label_codes)).tolist():
            rows = np.flatnonzero(part.label_codes == code)
            labels, vertices = part.label_sets[code], part.vertices[rows]
            for label in labels:
                self._members[label].append(vertices)
            pairs = [pair for pair in self._indexed if pair[0] in labels]
            by_key = {key: _hashed(key, rows, vertices, properties) for key in {key for _, key in pairs}}
            for pair in pairs:
                self._hashed[pair].append(by_key[pair[1]])


def _hashed(key: str, rows: Ids, vertices: Ids, properties: list[Properties]) -> Ids:
    values = [properties[row].get(key) for row in rows.tolist()]
    hashes = np.array([-1 if value is None else key_hash(value) for value in values], np.int64)
    return np.stack([hashes, vertices])[:, hashes >= 0]


def _split(blobs: Blobs, count: int) -> list[bytes]:
    if not blobs.data:
        return [b""] * count
    return [blobs.data[start:end] for start, end in pairwise(blobs.offsets.tolist())]


def _heads(
    part: Part,
    properties: list[Properties],
    keep_chunks: Callable[[list[Pair]], None],
    rest: Callable[[], None],
) -> Iterator[Pair]:
    """Records and the heads of lists, in the order of their keys."""
    neighbours, edges = (column.astype("<i8").tobytes() for column in (part.neighbours, part.edges))
    edge_properties = _split(part.edge_properties, len(part.edges))
    bounds = np.append(0, np.cumsum(part.list_sizes))
    spans = pairwise(bounds.tolist())
    facets = [part.facets[code] for code in part.list_facets.tolist()]
    described = zip(
        part.vertices.tolist(), part.label_codes.tolist(), properties, part.list_counts.tolist(), strict=True
    )
    lists_done = 0
    for vertex, label_code, own_properties, list_count in described:
        if not vertex % _VERTICES_PER_REST:
            rest()
        own_facets = tuple(facets[lists_done : lists_done + list_count])
        lists_done += list_count
        payload = records.pack_record(Record(part.label_sets[label_code], own_properties, own_facets))
        yield keys.head(vertex, RECORD), records.encode_version(records.BEGINNING_TS, payload)
        for facet in own_facets:
            start, end = next(spans)
            packed = edge_properties[start:end]
            pairs = lists.encode_list(
                vertex,
                facet,
                neighbours[start * 8 : end * 8],
                edges[start * 8 : end * 8],
                packed if any(packed) else [],
            )
            yield pairs[0]
            if len(pairs) > 1:
                keep_chunks(pairs[1:])
