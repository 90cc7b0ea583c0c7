"""Times queries on a vertex with a million edges, at the gRPC client: python -m benchmarks.snb.hub"""

from __future__ import annotations

import argparse
import statistics
import tempfile
import time
from pathlib import Path
from typing import Final

import geolayer
from benchmarks.snb.single_node import single_node
from geolayer_cli.importing.load import load_files

REPEATS: Final = 9
HUB: Final = "MATCH (:Vertex {id: 0})"


def queries(edges: int) -> dict[str, int]:
    """Each with the number that it must give: its one value, or else how many rows it has."""
    return {
        f"{HUB}-[:EDGE]->(x) RETURN count(x)": edges,
        f"{HUB}--() RETURN count(*)": edges,
        f"{HUB}-[:EDGE]->(x) RETURN x.id LIMIT 10": 10,
        f"{HUB}-[r:EDGE]->(:Vertex {{id: {edges * 7 // 9}}}) RETURN count(r)": 1,
        f"{HUB}-[r]-(x:Vertex) WHERE x.id % 2 = 0 RETURN r, x LIMIT 10": 10,
        f"{HUB}-[*1..2]-(x) RETURN x.id LIMIT 10": 10,
    }


def timed_ms(db: geolayer.Client, text: str, expected: int) -> float:
    started_s = time.perf_counter()
    rows = db.query(text, timeout=40).rows
    elapsed_ms = (time.perf_counter() - started_s) * 1000
    if expected != (rows[0][0] if len(rows) == 1 else len(rows)):
        raise SystemExit(f"wrong answer to {text}")
    return elapsed_ms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=1_000_000, help="at least 20")
    edges = parser.parse_args().edges
    with tempfile.TemporaryDirectory() as temporary, single_node(Path(temporary) / "cluster") as (target, db):
        star = Path(temporary) / "star.txt"
        star.write_text("".join(f"0\t{leaf}\n" for leaf in range(1, edges + 1)))
        load_files(target, [star], "snap")
        print("| Query | First run, ms | Median of the next, ms |\n|---|--:|--:|")
        for text, expected in queries(edges).items():
            first_ms, *later_ms = (timed_ms(db, text, expected) for _ in range(1 + REPEATS))
            print(f"| `{text}` | {first_ms:.1f} | {statistics.median(later_ms):.1f} |", flush=True)


if __name__ == "__main__":
    main()
