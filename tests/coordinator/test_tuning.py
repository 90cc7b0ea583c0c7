import json

import numpy as np
import pytest
from msgspec.structs import replace

from geolayer.cluster.control import Plan
from geolayer_coordinator.api import Choice
from geolayer_coordinator.catalog import State
from geolayer_coordinator.compression import everything
from geolayer_coordinator.history import History
from geolayer_coordinator.model import Model
from geolayer_coordinator.planner.settings import Settings
from geolayer_coordinator.report import report_on
from geolayer_coordinator.survey import Survey
from geolayer_coordinator.tuner import is_fixed, judge
from tests.coordinator.live import ask, create_documents, fetch, read_rounds
from tests.coordinator.made_up import access, part, user
from tests.support.cluster import running_cluster, small_topology
from tests.support.inprocess import eventually

USERS = 500


class Simulation:
    """The tuner on made-up minutes in which c reads a's users by Zipf's law, and a writes to any."""

    def __init__(self, folder, strategy):
        self.model = Model.build(small_topology(rtt_ms=100), [part("", [user(0, n) for n in range(USERS)])])
        self.history, self.state = History(folder / "history", 180), State("", choice=Choice(strategy))
        self.random, self.unix_s = np.random.default_rng(1), 1000.0

    def survey(self, **settings):
        return Survey(self.state, Settings(**settings), self.model, self.history.sample(), [])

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
        survey = self.survey()
        if (action := judge(survey).action) == "keep":
            return False
        placement = survey.plan(self.state.choice.strategy, incremental=action == "evict")
        copies = [each.to_bytes() for each in survey.copies_for(placement)]
        self.state = replace(
            self.state, plan=Plan(1, copies, placement.routing), planned_clock_s=survey.sample.clock_s
        )
        return placement.changed


@pytest.mark.parametrize("strategy", ["auto", "paper"])
def test_a_steady_workload_causes_no_churn_and_a_moved_one_is_followed(tmp_path, strategy):
    simulation = Simulation(tmp_path, strategy)
    changes = [simulation.minute(hottest=0) for _ in range(30)]
    assert changes[0]
    assert sum(changes) <= 3  # the first plan, and what a longer log adds to it
    assert any(simulation.minute(hottest=USERS // 2) for _ in range(2))


@pytest.mark.parametrize("strategy", ["auto", "full"])
def test_copies_past_their_cap_are_planned_again(tmp_path, strategy):
    simulation = Simulation(tmp_path, strategy)
    simulation.minute(hottest=0)
    everywhere = Plan(2, [copies.to_bytes() for copies in everything(3)])
    simulation.state = replace(simulation.state, plan=everywhere, planned_clock_s=0.0)
    assert is_fixed(simulation.survey(copies_max=3)) == (strategy == "full")
    assert not is_fixed(simulation.survey(copies_max=1.5))
    assert judge(simulation.survey(copies_max=1.5)) == ("replan", "the copies outgrew their cap")


def test_a_report_admits_that_unseen_reads_fare_worse(tmp_path):
    simulation = Simulation(tmp_path, "paper")
    simulation.minute(hottest=0)
    survey = simulation.survey()
    report = report_on(survey, survey.plan("paper", validate=True), True, 0.0, 0.0)
    assert report.predicted.mean_ms < report.held_out.mean_ms < report.home.mean_ms


def test_latency_recovers_and_cold_copies_go_when_the_hot_region_moves(tmp_path):
    first, second = range(10), range(100, 110)
    with running_cluster(tmp_path) as cluster:
        create_documents(cluster, "a", range(200))
        ask(cluster, "configure", "--tune-every", 1, "--half-life", 2, "--clear-log")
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

        # An edge that ties only a and b makes them a group of their own.
        create_documents(cluster, "b", [1000])
        ask(cluster, "rebalance", "--strategy", "paper")
        with cluster.target.connect("b") as db:
            db.query("MATCH (x:Doc {id: 1000}), (y:Doc {id: 1}) CREATE (x)-[:CITES]->(y)")
        ask(cluster, "configure", "--tune-every", 0.5)
        eventually(lambda: ask(cluster, "status")["plans"][-1]["reason"] == "edges changed the layered graph")
        assert json.loads(fetch(cluster, "/api/page")[1])["layers"][-2]["groups"] == [[0, 1], [2]]

        # What was asked for stays, however much another strategy would gain.
        epoch = ask(cluster, "rebalance", "--strategy", "home")["epoch"]
        with cluster.target.connect("c") as db:

            def has_been_checked():
                read_rounds(db, 1)
                return ask(cluster, "status")["tuner"] == "home needs no tuning"

            eventually(has_been_checked)
        assert ask(cluster, "status")["epoch"] == epoch


def held_in_c(cluster, key):
    """Asks the dashboard, because a query would warm the copy up."""
    (vertex,) = json.loads(fetch(cluster, f"/api/vertex?label=Doc&key=id&value={key}")[1])["vertices"]
    return vertex["items"][0]["places"][2]["standing"] == "copy"
