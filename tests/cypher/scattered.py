"""Real nodes on which every new vertex gets a random home."""

import random
from contextlib import contextmanager
from unittest.mock import patch

from geolayer.cluster.policy import Policy
from tests.support.inprocess import Nodes


@contextmanager
def scattering_nodes(folder, dcs, seed=0):
    rng = random.Random(seed)
    with (
        Nodes(folder, dcs) as nodes,
        patch.object(Policy, "home_for", lambda *_: rng.choice(nodes.topology.names)),
    ):
        yield nodes
