"""Names and ports inside the containers, and the user that they run as."""

from __future__ import annotations

import os
from typing import Final

USER_ID: Final = 10001  # as in the Dockerfile; the group has the same number
DATA_FOLDER: Final = "/data"
TOPOLOGY_VARIABLE: Final = "GEOLAYER_TOPOLOGY_TOML"

COORDINATOR_PORT: Final = 7400
CLIENT_PORT: Final = 7401
PEER_PORT: Final = 7402
METRICS_PORT: Final = 7403
BOLT_PORT: Final = 7687
WAN_CONTROL_PORT: Final = 7499
FIRST_RELAY_PORT: Final = 7500

WAN_HOST: Final = "wan"
COORDINATOR_ADDRESS: Final = f"coordinator:{COORDINATOR_PORT}"


def drop_root() -> None:
    """A change of user also clears every capability."""
    if os.getuid() == 0:
        os.setgroups([])
        os.setgid(USER_ID)
        os.setuid(USER_ID)
