"""The other nodes: whether each can be reached, and asking several at once."""

from __future__ import annotations

import time
from collections.abc import Collection, Container, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, field
from typing import Final

from geolayer.cluster.topology import Topology
from geolayer.errors import DeadlineExceeded, Unavailable
from geolayer.plumbing.budget import Budget
from geolayer.plumbing.rota import step_aside
from geolayer.plumbing.rpc import Method, Remote, Reply, Request
from geolayer.plumbing.security import Credentials
from geolayer_node.peers.watch import SILENCE_S, SILENCE_S_MAX, Watch

RECONNECT_GRACE_S: Final = 4.0  # a call gives a silent DC this long, as it may just have come back
_POLL_S: Final = 0.05


@dataclass
class RoundPart:
    shard: int
    elapsed_ms: float
    size_bytes: int
    items: int = 0


@dataclass
class WanUsage:
    """What one call has spent on the WAN."""

    rounds: list[list[RoundPart]] = field(default_factory=list)
    elapsed_ms: float = 0.0

    @property
    def size_bytes(self) -> int:
        return sum(part.size_bytes for parts in self.rounds for part in parts)


class Peers(Mapping[int, Remote]):
    """Remotes by shard."""

    def __init__(self, topology: Topology, own_shard: int, credentials: Credentials, relay: str = "") -> None:
        self.names = topology.names
        self.watches = {
            shard: Watch(
                dc, topology.rtt_ms[own_shard, shard], topology.mbps[own_shard, shard], credentials, relay
            )
            for shard, dc in enumerate(topology.dcs)
            if shard != own_shard
        }
        self.wan_bytes = 0

    def __getitem__(self, shard: int) -> Remote:
        return self.watches[shard].calls

    def __iter__(self) -> Iterator[int]:
        return iter(self.watches)

    def __len__(self) -> int:
        return len(self.watches)

    def reachable(self, shard: int) -> bool:
        return self._silence_s(shard) < SILENCE_S

    def await_reachable(self, shards: Collection[int], budget: Budget) -> None:
        since_s = time.monotonic()
        while silent := [shard for shard in shards if not self.reachable(shard)]:
            self.check_still_hopeful(silent, since_s, budget)
            step_aside()
            time.sleep(_POLL_S)

    def check_still_hopeful(self, awaited: Collection[int], since_s: float, budget: Budget) -> None:
        """Raise, naming the DCs, if a wait for them that began at `since_s` should end."""
        out_of_time = budget.remaining_s() <= 0
        if out_of_time or time.monotonic() - since_s > RECONNECT_GRACE_S:
            limit_s = SILENCE_S if out_of_time else SILENCE_S_MAX
            if silent := [shard for shard in awaited if self._silence_s(shard) >= limit_s]:
                raise self.unavailable(silent)
        if out_of_time:
            names = ", ".join(self.names[shard] for shard in awaited)
            raise DeadlineExceeded(f"the deadline passed while waiting for {names}. Raise the timeout.")
        budget.check()

    def unavailable(self, shards: Collection[int]) -> Unavailable:
        names = [self.names[shard] for shard in shards]
        causes = (self.watches[shard].trouble for shard in shards if shard in self.watches)
        cause = next(filter(None, causes), "Try again when it is back.")
        return Unavailable(f"this needs {', '.join(names)}, which cannot be reached. {cause}", dcs=names)

    def ask_all(
        self,
        method: Method[Request, Reply],
        requests: Mapping[int, Request],
        budget: Budget,
        usage: WanUsage,
        *,
        impatient: bool = False,
        large: Container[int] = (),
    ) -> dict[int, Reply]:
        """One WAN round. A DC that breaks off is left out of the result; if `impatient`, a silent one too.

        `large` are the shards whose request or reply may take the link for long.
        """
        started_s = time.monotonic()
        # With a second to spare: the loop below keeps the deadline, and says whom it awaited.
        timeout_s = max(budget.remaining_s(), 0) + 1
        pending = {
            (self.watches[shard].bulk if shard in large else self[shard]).start(
                method, request, timeout_s
            ): shard
            for shard, request in requests.items()
        }
        replies: dict[int, Reply] = {}
        parts: list[RoundPart] = []
        step_aside()
        try:
            while pending:
                self.check_still_hopeful(pending.values(), started_s, budget)
                wait(pending, _POLL_S, FIRST_COMPLETED)
                for call in [call for call in pending if call.done()]:
                    shard = pending.pop(call)
                    try:
                        replies[shard] = call.result()
                    except Unavailable as error:
                        if error.dcs != (self.names[shard],):
                            raise  # it answered, and it is another DC that it lacks
                        self.watches[shard].lost(error)
                    elapsed_ms = (time.monotonic() - started_s) * 1000
                    parts.append(RoundPart(shard, elapsed_ms, call.wire_bytes))
                if impatient and not any(map(self.reachable, pending.values())):
                    break
        finally:
            for unanswered in pending:
                unanswered.cancel()
            usage.rounds.append(parts)
            usage.elapsed_ms += (time.monotonic() - started_s) * 1000
            self.wan_bytes += sum(part.size_bytes for part in parts)
        return replies

    def close(self) -> None:
        for watch in self.watches.values():
            watch.close()

    def _silence_s(self, shard: int) -> float:
        return self.watches[shard].silence_s() if shard in self.watches else 0.0
