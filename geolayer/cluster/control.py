"""What the coordinator asks of nodes, on their peer ports. Nodes never call the coordinator.

A plan rolls out in these steps. Each is durable, idempotent, and ignored if the node has a later epoch:

1. STAGE: keep the old copies and fetch the new ones. It returns first; see `NodeState.copied_epoch`.
2. ACTIVATE: route by the plan.
3. RETIRE: delete the copies that the plan does not list.
4. PURGE, after a change of residency rules: rewrite the files that still hold barred values.

No order of these can give a wrong answer, since a DC that lacks a copy says so and the home is asked.
The order above only keeps reads fast meanwhile.
"""

from __future__ import annotations

from typing import Final, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from geolayer.cluster.items import Ids
from geolayer.cluster.policy import Policy
from geolayer.plumbing.rpc import Empty, Method

RoutingMode = Literal["stepwise", "nearest", "set-cover", "random"]

# Raise it with any change to what nodes say to each other. Nodes that differ refuse each other.
PEER_PROTOCOL: Final = 2


def other_release_message(dc: str, other: str) -> str:
    return (
        f"{dc} and {other} run different releases of GeoLayer, which cannot work together. "
        "Stop the cluster, install one release everywhere, and start it again; the data stays as it is."
    )


class Plan(msgspec.Struct, frozen=True):
    """The placement and routing tables of one epoch. Nodes start at epoch 0, with no copies."""

    epoch: int = 0
    copies_by_dc: list[bytes] = []  # each an ItemSet; an empty list means no copies
    routing: RoutingMode = "nearest"
    layers: bytes = b""  # LayeredGraph.to_bytes; if empty, nodes build it from the topology
    topology_toml: str = ""  # the links as they now are; if empty, as the node was started
    policy: Policy = Policy()


class Epoch(msgspec.Struct, frozen=True):
    epoch: int


class NodeState(msgspec.Struct, frozen=True):
    dc: str
    pid: int
    wan: str  # how its links are shaped: "netem", "relay" or "off"
    staged_epoch: int
    copied_epoch: int
    active_epoch: int
    retired_epoch: int
    awaited_homes: list[str]  # whose copies for the staged epoch it has not finished fetching
    lag_ms_by_dc: dict[str, float]  # how far its copies of each other home trail the present
    vertices_by_label: dict[str, int]  # those homed here; "" counts all
    undecided_transactions: int
    # Totals since the process started.
    replication_bytes_received: int
    wan_bytes: int  # of fetches and commits that it made
    policy: Policy = Policy()  # of the staged epoch
    unreachable_dcs: list[str] = []
    copied_bytes: int = 0  # fetched for the staged epoch, since the process started
    must_purge: bool = False
    refusal: str = ""  # why it serves no data, if so
    protocol: int = 1  # which is what a node that does not say speaks


class Touched(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """Items of one facet that a statement asked for at once. Each `step` had to wait for those before it."""

    step: int
    facet: str
    vertices: Ids
    part_bytes: int = 0  # about how much of each it reads or writes; 0: all


class Access(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A sampled request, which stands for `weight` like it. An item appears in it once."""

    op: Literal["read", "write"]
    touched: list[Touched]
    weight: float
    slo_ms: float  # 0 if it had none
    elapsed_ms: float
    wan_rounds: int
    unix_s: float


class AccessLog(msgspec.Struct, frozen=True):
    accesses: list[Access]


class InventoryPart(msgspec.Struct, frozen=True):
    """Some of the items of one facet that a node is home to. Key claims are left out: all DCs hold them."""

    facet: str
    vertices: Ids
    size_bytes: Ids
    allowed_masks: NDArray[np.uint64]  # the DCs that may store each, under the request's policy
    # For edge lists: `link_counts[i]` of `link_targets` in turn are vertices that list i leads to.
    link_counts: Ids
    link_targets: Ids


class InventoryRequest(msgspec.Struct, frozen=True):
    policy: Policy = Policy()
    links_per_list_max: int = 64


class VertexKey(msgspec.Struct, frozen=True):
    """Values of an indexed property. With no label, they are vertex ids."""

    label: str
    key: str
    values: list[int | str]


class FoundVertex(msgspec.Struct, frozen=True):
    id: int
    labels: tuple[str, ...]
    facets: tuple[str, ...]


class FoundVertices(msgspec.Struct, frozen=True):
    vertices: list[FoundVertex]


class Timestamp(msgspec.Struct, frozen=True):
    ts: int


STAGE: Final = Method("Stage", Plan, Empty)
ACTIVATE: Final = Method("Activate", Epoch, Empty)
RETIRE: Final = Method("Retire", Epoch, Empty)
PURGE: Final = Method("Purge", Empty, Empty)
NODE_STATE: Final = Method("NodeState", Empty, NodeState, role="read")  # on the client port too
DRAIN_LOG: Final = Method("DrainLog", Empty, AccessLog)
INVENTORY: Final = Method("Inventory", InventoryRequest, InventoryPart)  # streams
FIND_VERTEX: Final = Method("FindVertex", VertexKey, FoundVertices)
# On the client port too: returns once new sessions at that node see the commit with this timestamp.
AWAIT_VISIBLE: Final = Method("AwaitVisible", Timestamp, Empty, role="read")


class ClusterDescription(msgspec.Struct, frozen=True):
    topology_toml: str
    policy: Policy = Policy()
    whole_topology_toml: str = ""  # with the Bolt addresses, which older commands refuse


# The one call of the coordinator's that every command needs.
DESCRIBE_CLUSTER: Final = Method("DescribeCluster", Empty, ClusterDescription, role="read")
