"""Times queries on a vertex with a million edges, at the gRPC client: python -m benchmarks.snb.hub"""

from __future__ import annotations

import statistics
import tempfile
import time
from pathlib import Path
from typing import Final

import geolayer
from benchmarks.snb.single_node import single_node
from geolayer_cli.importing.load import load_files

EDGES: Final = 1_000_000
REPEATS: Final = 9
HUB: Final = "MATCH (:Vertex {id: 0})"
# Each with the number that it must give: its one value, or else how many rows it has.
QUERIES: Final = {
    f"{HUB}-[:EDGE]->(x) RETURN count(x)": EDGES,
    f"{HUB}--() RETURN count(*)": EDGES,
    f"{HUB}-[:EDGE]->(x) RETURN x.id LIMIT 10": 10,
    f"{HUB}-[r:EDGE]->(:Vertex {{id: 777777}}) RETURN count(r)": 1,
    f"{HUB}-[r]-(x:Vertex) WHERE x.id % 2 = 0 RETURN r, x LIMIT 10": 10,
}


def timed_ms(db: geolayer.Client, text: str) -> float:
    started_s = time.perf_counter()
    rows = db.query(text, timeout=40).rows
    elapsed_ms = (time.perf_counter() - started_s) * 1000
    if QUERIES[text] != (rows[0][0] if len(rows) == 1 else len(rows)):
        raise SystemExit(f"wrong answer to {text}")
    return elapsed_ms


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary, single_node(Path(temporary) / "cluster") as (target, db):
        star = Path(temporary) / "star.txt"
        star.write_text("".join(f"0\t{leaf}\n" for leaf in range(1, EDGES + 1)))
        load_files(target, [star], "snap")
        print("| Query | First run, ms | Median of the next, ms |\n|---|--:|--:|")
        for text in QUERIES:
            first_ms, *later_ms = (timed_ms(db, text) for _ in range(1 + REPEATS))
            print(f"| `{text}` | {first_ms:.1f} | {statistics.median(later_ms):.1f} |", flush=True)


if __name__ == "__main__":
    main()
