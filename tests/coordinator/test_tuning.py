import json

import numpy as np
import pytest
from msgspec.structs import replace

from geolayer.control import Plan
from geolayer_coordinator.api import Choice
from geolayer_coordinator.catalog import State
from geolayer_coordinator.history import History
from geolayer_coordinator.model import Model
from geolayer_coordinator.planner.planning import plan
from geolayer_coordinator.planner.settings import Settings
from geolayer_coordinator.survey import Survey
from geolayer_coordinator.tuner import judge
from tests.coordinator.live import ask, create_documents, eventually, fetch, read_rounds
from tests.coordinator.made_up import access, part, user
from tests.support.cluster import running_cluster, small_topology

USERS = 500


class Simulation:
    """The tuner on made-up minutes in which c reads a's users by Zipf's law, and a writes to any."""

    def __init__(self, folder, strategy):
        self.model = Model.build(small_topology(rtt_ms=100), [part("", [user(0, n) for n in range(USERS)])])
        self.history, self.state = History(folder / "history", 180), State("", choice=Choice(strategy))
        self.random, self.unix_s = np.random.default_rng(1), 1000.0

    def minute(self, hottest):
        """Returns whether the tuner planned again."""
        read = (self.random.zipf(1.4, 600) + hottest) % USERS
        logged = [(2, access(("", [user(0, n)]), unix_s=self.unix_s + i / 10)) for i, n in enumerate(read)]
        written = self.random.integers(USERS, size=300)
        logged += [
            (0, access(("", [user(0, n)]), op="write", unix_s=self.unix_s + i / 5))
            for i, n in enumerate(written)
        ]
        self.history.add(logged)
        self.unix_s += 60
        survey = Survey(self.state, Settings(), self.model, self.history.sample(), [])
        if not judge(survey).replan:
            return False
        placement = plan(survey.problem, self.state.choice.strategy)
        copies = [each.to_bytes() for each in survey.copies_for(placement)]
        self.state = replace(
            self.state, plan=Plan(1, copies, placement.routing), planned_clock_s=survey.sample.clock_s
        )
        return placement.changed


@pytest.mark.parametrize("strategy", ["auto", "paper"])
def test_a_steady_workload_causes_no_churn_and_a_moved_one_is_followed(tmp_path, strategy):
    simulation = Simulation(tmp_path, strategy)
    changes = [simulation.minute(hottest=0) for _ in range(24)]
    assert changes[0]
    assert not any(changes[8:])
    assert any(simulation.minute(hottest=USERS // 2) for _ in range(2))


def test_latency_recovers_and_cold_copies_go_when_the_hot_region_moves(tmp_path):
    first, second = range(10), range(100, 110)
    with running_cluster(tmp_path) as cluster:
        create_documents(cluster, "a", range(200))
        ask(cluster, "configure", "--tune-every", 1, "--half-life", 1.5, "--clear-log")
        with cluster.target.connect("c") as reader, cluster.target.connect("a") as writer:

            def rounds_with_hot(keys):
                """Every document is edited now and then, so a copy that is not read is a waste."""
                writer.query("MATCH (d:Doc) WHERE rand() < 0.3 SET d.edits = d.edits + 1")
                return sum(read_rounds(reader, key) for key in [*keys] * 4)

            assert rounds_with_hot(first) > 0
            eventually(lambda: rounds_with_hot(first) == 0)
            assert rounds_with_hot(second) > 0
            eventually(lambda: rounds_with_hot(second) == 0)

            def first_is_gone():
                rounds_with_hot(second)
                return not any(held_in_c(cluster, key) for key in first)

            eventually(first_is_gone)
            ask(cluster, "configure", "--tune-every", 0)
            eventually(lambda: not ask(cluster, "status")["rollout"])
            assert sum(read_rounds(reader, key) for key in first) >= len(first)
        assert {record["cause"] for record in ask(cluster, "status")["plans"]} == {"tuner"}

        # What was asked for stays, however much another strategy would gain.
        epoch = ask(cluster, "rebalance", "--strategy", "home")["epoch"]
        ask(cluster, "configure", "--tune-every", 0.5)
        eventually(lambda: ask(cluster, "status")["tuner"] in ("home needs no tuning", "no new requests"))
        assert ask(cluster, "status")["epoch"] == epoch


def held_in_c(cluster, key):
    """Asks the dashboard, because a query would warm the copy up."""
    (vertex,) = json.loads(fetch(cluster, f"/api/vertex?label=Doc&key=id&value={key}")[1])["vertices"]
    return vertex["items"][0]["places"][2]["standing"] == "copy"
