"""What the DCs of one job tell each other, in the order in which they do it."""

from __future__ import annotations

import msgspec

from geolayer_node.analytics.codec import Packed


class Links(msgspec.Struct, frozen=True):
    """How a home's edges spread over the DCs. Each list has an entry for every DC, its own too."""

    edges: list[int]  # that lead to the DC's vertices
    neighbours: list[int]  # the distinct vertices at their far ends
    origins: list[int]  # and at their near ends
    copied_edges: list[int]  # that the DC should hold copies of
    shipment_bytes: int  # of all the edges, packed; estimated from a sample


class Survey(msgspec.Struct, frozen=True):
    """From each home to the driver. The arrays have an entry for each of its selected vertices."""

    integer_keys: Packed | None
    other_keys: list[int | str | None]  # if not all are integers
    label_sets: list[tuple[str, ...]]
    label_codes: Packed  # positions in `label_sets`
    allowed_masks: list[int]  # for each label set, the DCs that may store its vertices
    holder_masks: Packed | None  # the DCs with all of a vertex's lists, if the layout asks
    proposed_sites: Packed | None  # if the layout lets homes choose
    links: Links
    machine: str
    cores: int
    spare_bytes: int
    read_seconds: float


class Assignment(msgspec.Struct, frozen=True):
    """From the driver to each DC."""

    site_of: Packed
    reusing: list[tuple[int, int]]  # (site, home): the site looks for copies before the home ships
    source: int
    first_labels: Packed | None


class Copies(msgspec.Struct, frozen=True):
    """From a site to a home: for each facet, the vertices whose list it need not be sent."""

    numbers_by_facet: dict[str, Packed]


class Shipment(msgspec.Struct, frozen=True):
    """Edges from a home to a site."""

    origins: Packed
    counts: Packed  # of edges in a row that have the same origin
    neighbours: Packed
    weights: Packed | None


class Report(msgspec.Struct, frozen=True):
    """From each DC to the driver, at the end. A DC that was no site has no columns."""

    columns: list[Packed]
    shipped_edges: int
    reused_edges: int
    wan_bytes_received: int
    supersteps: int = 0
    compute_seconds: float = 0.0
    dask_workers: int = 0
