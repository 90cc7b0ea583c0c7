"""Breaks and mends a cluster of real processes, by a seed."""

import random
import signal
import time
from collections import Counter
from contextlib import suppress
from itertools import cycle

import psutil

import geolayer
from geolayer_cli.local_cluster import COORDINATOR
from geolayer_coordinator.api import REBALANCE, RebalanceRequest
from tests.faults.disks import DiskFaults

_FAULT_DURATIONS_S = (0.1, 0.5, 1, 1, 4)  # the longest outlasts the silence that peers notice
_CLOCK_JUMPS_S = (-25 * 3600, -5, 5, 25 * 3600)


class Nemesis:
    def __init__(self, cluster, seed, set_clock):
        self._cluster, self._rng = cluster, random.Random(seed)
        self._dcs = cluster.target.topology.names
        self._set_clock, self.disks = set_clock, DiskFaults(cluster, self._rng)
        self.faults = Counter()

    def strike(self, fault_count):
        """Each fault comes during a change of placement, and every third or so overlaps the next."""
        deck, damages = [], cycle([self.disks.damage_log, self.disks.damage_table])
        while self.faults.total() - self.faults["placement changes"] < fault_count:
            if not deck:
                deck = [
                    self._kill_node,
                    self._kill_node,
                    self._kill_coordinator,
                    self._cut_link,
                    self._cut_dc,
                    self._freeze,
                    self._jump_clock,
                    self._harm_disk(self.disks.roll_back),
                    self._harm_disk(next(damages)),
                ]
                self._rng.shuffle(deck)
            self._change_placement()
            time.sleep(self._rng.uniform(0, 0.3))
            self.faults[deck.pop()()] += 1
            time.sleep(self._rng.choice(_FAULT_DURATIONS_S))
            if self._rng.random() < 0.7:
                self.mend()
                time.sleep(0.5)
        self.mend()

    def mend(self):
        for dc in self._dcs:
            self._set_clock(dc, 0)
        self._cluster.heal()
        self._cluster.start()

    def _change_placement(self):
        request = RebalanceRequest(self._rng.choice(["home", "full", "full", "paper", "auto", "random3"]))
        with suppress(geolayer.Error), self._cluster.target.coordinator() as coordinator:
            coordinator.call(REBALANCE, request, 3)
            self.faults["placement changes"] += 1

    def _kill_node(self):
        self._cluster.kill(self._running_dc())
        return "nodes killed"

    def _kill_coordinator(self):
        if self._cluster.pid(COORDINATOR) is None:
            self.mend()
        self._cluster.kill(COORDINATOR)
        return "coordinators killed"

    def _cut_link(self):
        self._cluster.cut(*self._rng.sample(self._dcs, 2))
        return "links cut"

    def _cut_dc(self):
        self._cluster.cut(self._rng.choice(self._dcs))
        return "DCs cut off"

    def _freeze(self):
        process = psutil.Process(self._cluster.pid(self._running_dc()))
        process.send_signal(signal.SIGSTOP)
        time.sleep(self._rng.uniform(0.2, 2))
        process.send_signal(signal.SIGCONT)
        return "nodes frozen"

    def _jump_clock(self):
        self._set_clock(self._rng.choice(self._dcs), self._rng.choice(_CLOCK_JUMPS_S))
        return "clocks jumped"

    def _harm_disk(self, harm):
        def fault():
            self.mend()
            return harm(self._rng.choice(self._dcs))

        return fault

    def _running_dc(self):
        if not any(map(self._cluster.pid, self._dcs)):
            self.mend()
        return self._rng.choice([dc for dc in self._dcs if self._cluster.pid(dc)])
