"""A whole cluster on one machine: a process for each DC, the coordinator and the link emulator."""

from geolayer_cli.local_cluster.cluster import LocalCluster
from geolayer_cli.local_cluster.launches import COORDINATOR, EMULATOR

__all__ = ["COORDINATOR", "EMULATOR", "LocalCluster"]
