"""On a node's PYTHONPATH, this sets its time of day off by the nanoseconds that a file says."""

import mmap
import os
import sys
import time

if "--dc" in sys.orig_argv and (folder := os.environ.get("GEOLAYER_TEST_CLOCKS")):
    with open(os.path.join(folder, sys.orig_argv[sys.orig_argv.index("--dc") + 1]), "r+b") as file:
        offset_ns = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")
    true_ns = time.time_ns
    time.time_ns = lambda: true_ns() + offset_ns[0]
    time.time = lambda: time.time_ns() / 1e9
