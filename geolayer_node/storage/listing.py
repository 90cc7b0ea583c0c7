"""Names the items that are in a store, quickly: keys only, gathered into arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Final

import numpy as np

from geolayer.cluster.items import Ids
from geolayer_node.storage import keys
from geolayer_node.storage.disk import Disk

_KEYS_PER_PAGE: Final = 16_384


def list_items(disk: Disk, first_vertex: int, end_vertex: int) -> Iterator[tuple[str, Ids]]:
    """Facets, each with some of the vertices that have it. A facet may come again with more."""
    start, end = keys.vertex_range(keys.HEAD, first_vertex, end_vertex)
    # A scan for each page: one that stayed open while the caller waits would keep old files.
    while page := list(islice(disk.scan_keys(start, end), _KEYS_PER_PAGE)):
        start = page[-1] + b"\0"
        by_facet = defaultdict(list)
        for key in page:
            by_facet[key[9:]].append(key[1:9])
        for facet, vertices in by_facet.items():
            yield facet.decode(), np.frombuffer(b"".join(vertices), ">i8").astype(np.int64)
