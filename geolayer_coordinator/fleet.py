"""The nodes, as the coordinator reaches them."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Final, Generic, NamedTuple

from geolayer.cluster.control import (
    DRAIN_LOG,
    INVENTORY,
    NODE_STATE,
    PEER_PROTOCOL,
    Access,
    InventoryPart,
    InventoryRequest,
    NodeState,
    other_release_message,
)
from geolayer.cluster.policy import Policy
from geolayer.cluster.topology import Topology
from geolayer.errors import Error, InvalidInput, Unavailable
from geolayer.plumbing.rpc import Empty, Method, Remote, Reply, Request
from geolayer.plumbing.security import Credentials

_log = logging.getLogger(__name__)

NodeStates = dict[str, NodeState | None]  # None while it is down

ANSWER_S_MAX: Final = 10.0  # a node that is silent for longer counts as down
_INVENTORY_S_MAX: Final = 600.0


class Answers(NamedTuple, Generic[Reply]):
    replies: dict[str, Reply]
    failures: dict[str, str]


class Fleet:
    def __init__(self, topology: Topology, credentials: Credentials) -> None:
        if unplaced := [dc.name for dc in topology.dcs if not dc.peer_address]:
            raise InvalidInput(
                f"the topology gives no peer_address for {unplaced[0]}. Add one to its [[dc]]."
            )
        self._names = topology.names
        self._remotes = {dc.name: Remote(dc.peer_address, credentials, dc.name) for dc in topology.dcs}
        self.states: NodeStates = dict.fromkeys(self._names)  # as of the last poll
        self.refusals: dict[str, str] = {}  # why a node that answers counts as down

    def call_each(
        self, method: Method[Request, Reply], request: Request, dcs: Iterable[str], timeout_s: float
    ) -> Answers[Reply]:
        calls = {dc: self._remotes[dc].start(method, request, timeout_s) for dc in dcs}
        answers: Answers[Reply] = Answers({}, {})
        for dc, call in calls.items():
            try:
                answers.replies[dc] = call.result()
            except Error as error:
                answers.failures[dc] = str(error)
                if self.states[dc]:
                    _log.warning("a call failed", extra={"dc": dc, "call": method.name, "cause": str(error)})
        return answers

    def call_any(self, method: Method[Request, Reply], request: Request) -> Reply:
        failure = Unavailable("no DC is up. Start the nodes.", dcs=self._names)
        for dc in filter(self.states.get, self._names):
            try:
                return self._remotes[dc].call(method, request, ANSWER_S_MAX)
            except Unavailable as error:
                failure = error
        raise failure

    def poll(self) -> NodeStates:
        replies = self.call_each(NODE_STATE, Empty(), self._names, ANSWER_S_MAX).replies
        refusals = {dc: cause for dc, state in replies.items() if (cause := _refusal(state))}
        for dc in refusals.keys() - self.refusals.keys():
            _log.error("a node cannot take part", extra={"dc": dc, "cause": refusals[dc]})
        self.refusals = refusals
        self.states = states = {dc: None if dc in refusals else replies.get(dc) for dc in self._names}
        return states

    def drain_logs(self) -> list[tuple[int, Access]]:
        logs = self.call_each(DRAIN_LOG, Empty(), self._names, ANSWER_S_MAX).replies
        return [(self._names.index(dc), access) for dc, log in logs.items() for access in log.accesses]

    def inventories(self, policy: Policy) -> tuple[list[InventoryPart], list[str]]:
        """What the DCs that are up are home to, and the names of the others."""
        states = self.poll()

        def fetch(dc: str) -> list[InventoryPart] | None:
            if states[dc] is None:
                return None
            try:
                return list(self._remotes[dc].stream(INVENTORY, InventoryRequest(policy), _INVENTORY_S_MAX))
            except Unavailable:
                return None

        with ThreadPoolExecutor(len(self._names), "inventory") as pool:
            parts_by_dc = dict(zip(self._names, pool.map(fetch, self._names), strict=True))
        down = [dc for dc, parts in parts_by_dc.items() if parts is None]
        if len(down) == len(self._names):
            raise Unavailable(
                f"no DC is up. {next(iter(self.refusals.values()), 'Start the nodes.')}", dcs=down
            )
        return [part for parts in parts_by_dc.values() for part in parts or ()], down

    def latest_epoch(self) -> int:
        return max((state.staged_epoch for state in self.states.values() if state), default=0)

    def close(self) -> None:
        for remote in self._remotes.values():
            remote.close()


def _refusal(state: NodeState) -> str:
    if state.protocol != PEER_PROTOCOL:
        return other_release_message("The coordinator", state.dc)
    return state.refusal
