"""What all of a node's Bolt connections share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping

from geolayer.plumbing.admission import Admission
from geolayer.plumbing.security import Security
from geolayer_node.bolt.routing import Route, route_for
from geolayer_node.replication.tables import Tables
from geolayer_node.sessions.sessions import Sessions


class Door:
    def __init__(
        self,
        sessions: Sessions,
        admission: Admission,
        security: Security,
        tables: Tables,
        own_shard: int,
        is_reachable: Callable[[int], bool],
    ) -> None:
        self.sessions, self.admission, self.security = sessions, admission, security
        self._tables, self._own_shard, self._is_reachable = tables, own_shard, is_reachable
        self.written_bookmark = ""  # covers every write that this door has acknowledged
        self._bookmark_lock = threading.Lock()  # held for one comparison

    def note_write(self, bookmark: str) -> None:
        with self._bookmark_lock:
            self.written_bookmark = max(self.written_bookmark, bookmark)

    def route_for(self, context: Mapping[str, str]) -> Route:
        return route_for(self._tables.topology, self._own_shard, self._is_reachable, context)
