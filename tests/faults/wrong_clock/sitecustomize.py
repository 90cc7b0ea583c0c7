"""On a node's PYTHONPATH, this sets its time of day off by the nanoseconds that a file says."""

import mmap
import os
import sys
import time


def read_wrongly(path):
    with open(path, "r+b") as file:
        cells = memoryview(mmap.mmap(file.fileno(), 16)).cast("q")
    true_ns = time.time_ns

    def wrong_ns():
        cells[1] = 1  # tells the test that the node goes by this clock
        return true_ns() + cells[0]

    time.time_ns, time.time = wrong_ns, lambda: wrong_ns() / 1e9


for argument in sys.orig_argv:
    if argument.startswith("--dc="):
        read_wrongly(os.path.join(os.environ["GEOLAYER_TEST_CLOCKS"], argument.removeprefix("--dc=")))
