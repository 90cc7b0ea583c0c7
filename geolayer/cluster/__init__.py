"""What nodes, the coordinator and the commands share: topology, items, placement, messages. Internal."""
