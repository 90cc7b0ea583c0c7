"""Sends the reads of a job on standard input, and prints their times. It runs under any release's client."""

from __future__ import annotations

import json
import sys
import time
from typing import Any

import geolayer


def timed(db: geolayer.Client, text: str, parameters: dict[str, Any]) -> dict[str, Any]:
    started_s = time.perf_counter()
    result = db.query(text, parameters)
    elapsed_ms = (time.perf_counter() - started_s) * 1000
    return {"elapsed_ms": elapsed_ms, "wan_rounds": result.stats.wan_rounds, "rows": result.rows}


def main() -> None:
    job = json.load(sys.stdin)
    clients = [geolayer.connect(address) for address in job["addresses"]]
    for db in clients:  # so that each has connected, and each node has planned the statement
        timed(db, *job["reads"][0][1:])
    for dc, text, parameters in job["warm_up"]:
        timed(clients[dc], text, parameters)
    timings, started_s = [], time.monotonic()
    for number, (dc, text, parameters) in enumerate(job["reads"]):
        time.sleep(max(0.0, started_s + number / job["reads_per_s"] - time.monotonic()))
        timings.append(timed(clients[dc], text, parameters))
    for db in clients:
        db.close()
    json.dump(timings, sys.stdout)


if __name__ == "__main__":
    main()
