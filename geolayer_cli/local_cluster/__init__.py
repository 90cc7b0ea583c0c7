"""A whole cluster on one machine: a process for each DC, the coordinator and the link emulator."""

from geolayer_cli.local_cluster.cluster import COORDINATOR, EMULATOR, LocalCluster

__all__ = ["COORDINATOR", "EMULATOR", "LocalCluster"]
