"""Finds laundering rings and blocks their accounts. Usage: find_rings.py CLUSTER_FOLDER DC"""

import json
import subprocess
import sys

import geolayer

WEEK_MS = 7 * 24 * 3600 * 1000

RINGS = """
MATCH (a:Account {blocked: true})-[t1:TRANSFER]->(b)
WHERE t1.amount >= $amount_min
MATCH (b)-[t2:TRANSFER]->(c)-[t3:TRANSFER]->(d)-[t4:TRANSFER]->(a)
WHERE t1.timestamp < t2.timestamp < t3.timestamp < t4.timestamp < t1.timestamp + $within_ms
  AND t1.amount > t2.amount > t3.amount > t4.amount > 0.8 * t1.amount
RETURN [v IN [a, b, c, d] | v.id] AS accounts, [v IN [a, b, c, d] | v.region] AS regions, t1.amount AS amount
ORDER BY amount DESC
"""
BLOCK = "MATCH (a:Account) WHERE a.id IN $ids AND NOT a.blocked SET a.blocked = true RETURN count(a)"


def address_of(folder: str, dc: str) -> str:
    command = [sys.executable, "-m", "geolayer_cli", "status", "--dir", folder, "--json"]
    nodes = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["nodes"]
    addresses: dict[str, str] = {node["dc"]: node["address"] for node in nodes}
    if dc not in addresses:
        sys.exit(f"The cluster has no DC named {dc}. Choose from {', '.join(addresses)}.")
    return addresses[dc]


def main(folder: str, dc: str) -> None:
    with geolayer.connect(address_of(folder, dc)) as db:
        rings = db.query(RINGS, {"amount_min": 10_000, "within_ms": WEEK_MS})
        for accounts, regions, amount in rings.rows:
            print(f"{amount:12,.2f} went round {accounts} through {', '.join(regions)}")
        stats = rings.stats
        print(f"{len(rings.rows)} rings in {stats.elapsed_ms:.0f} ms and {stats.wan_rounds} WAN rounds")

        members = [account for accounts, _, _ in rings.rows for account in accounts]
        [[blocked]] = db.query(BLOCK, {"ids": members}).rows
        print(f"Blocked {blocked} more accounts")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
