"""`make faults`: many simulated schedules, then many faults on real processes."""

import argparse
import logging
import sys
import tempfile
import time
from pathlib import Path

from tests.faults.bank import Bank
from tests.faults.clocks import settable_clocks
from tests.faults.nemesis import Nemesis
from tests.simulation.world import run_schedules
from tests.support.cluster import running_cluster, small_topology
from tests.support.inprocess import eventually


def run_faults(folder, fault_count, seed, dcs="abcd"):
    """The faults dealt, the clients' history, and the violations by checker."""
    topology = small_topology(dcs, rtt_ms=30)
    with (
        settable_clocks(folder / "clocks", dcs) as set_clock,
        running_cluster(folder / "cluster", topology, node_args=["--history-s", "60"]) as cluster,
    ):
        bank, nemesis = Bank(cluster.target, seed, think_s=0.3), Nemesis(cluster, seed, set_clock)
        bank.open()
        with bank.busy(sessions=4, bolt_sessions=2):
            eventually(lambda: bank.history.own_reads)
            nemesis.strike(fault_count)
            history = bank.history  # it recovers by itself, for clients of both protocols
            before, before_by_bolt = len(history.acknowledged), len(history.by_bolt)
            eventually(
                lambda: len(history.acknowledged) > before + 10 and len(history.by_bolt) > before_by_bolt, 180
            )
        violations = bank.violations()
        if served := nemesis.disks.served_from_older_folders:
            violations["served from an older folder"] = served
        return nemesis.faults, bank.history, violations


def main():
    cli = argparse.ArgumentParser(description=__doc__)
    cli.add_argument("--schedules", type=int, default=5000)
    cli.add_argument("--faults", type=int, default=200)
    cli.add_argument("--seed", type=int, default=1)
    arguments = cli.parse_args()
    for name in ("clock", "standing"):  # clocks and folders are set back on purpose
        logging.getLogger(f"geolayer_node.shard.{name}").disabled = True
    first = arguments.seed * 1_000_000
    print(
        f"{arguments.schedules} schedules: {dict(run_schedules(range(first, first + arguments.schedules)))}"
    )
    started_s = time.monotonic()
    folder = Path(tempfile.mkdtemp(prefix="geolayer-faults-"))
    print(f"The cluster's data and logs stay in {folder}", flush=True)
    faults, history, violations = run_faults(folder, arguments.faults, arguments.seed)
    print(f"{time.monotonic() - started_s:.0f} s: {dict(faults)}")
    print({name: len(cases) for name, cases in vars(history).items() if name != "counts_by_session"})
    print(f"violations: {violations or 'none'}")
    sys.exit(bool(violations))


if __name__ == "__main__":
    main()
