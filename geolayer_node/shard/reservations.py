"""Lets a transaction that keeps losing races hold its place, so that nearer writers cannot starve it."""

from __future__ import annotations

from dataclasses import dataclass

from geolayer_node.shard.footprint import Footprint
from geolayer_node.shard.messages import Proposal


@dataclass
class _Reservation:
    holder: Proposal  # without its content
    footprint: Footprint
    until_us: int


class Reservations:
    """They only delay younger transactions, and lapse by themselves. So none needs to be durable."""

    def __init__(self) -> None:
        self._by_holder: dict[tuple[int, int], _Reservation] = {}

    def renew(self, proposal: Proposal, footprint: Footprint, now_us: int) -> None:
        if proposal.reserve_us:
            holder = Proposal(gateway=proposal.gateway, first_tried_ts=proposal.first_tried_ts)
            self._by_holder[proposal.seniority] = _Reservation(
                holder, footprint, now_us + proposal.reserve_us
            )
        else:
            self.cancel(proposal)

    def cancel(self, proposal: Proposal) -> None:
        self._by_holder.pop(proposal.seniority, None)

    def in_the_way_of(self, proposal: Proposal, footprint: Footprint, now_us: int) -> list[Proposal]:
        if not self._by_holder:
            return []
        self._by_holder = {name: each for name, each in self._by_holder.items() if each.until_us > now_us}
        return [
            each.holder
            for seniority, each in self._by_holder.items()
            if seniority < proposal.seniority and each.footprint.collides_with(footprint)
        ]
