"""The emulator's and the shaper's processes. `geolayer up` and the containers start them; users do not."""

from __future__ import annotations

import argparse
import asyncio
import os
import sys
from pathlib import Path

from geolayer.cluster.topology import load_topology
from geolayer.errors import Error, InvalidInput
from geolayer.plumbing.logs import configure_logging
from geolayer.plumbing.security import Security
from geolayer_wan.emulator import run_emulator
from geolayer_wan.links import EMULATOR_NAME


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m geolayer_wan", description=__doc__)
    processes = parser.add_subparsers(required=True)
    emulator = processes.add_parser("emulator", help="keep the links' state, and run the relay")
    emulator.set_defaults(run=_emulator)
    emulator.add_argument("--listen", required=True, help="the control port, HOST:PORT")
    emulator.add_argument("--relay", action="append", required=True, help="HOST:PORT, for each DC in turn")
    emulator.add_argument("--allow-insecure", action="store_true")
    shaper = processes.add_parser("shaper", help="keep this host's netem queues in line with the emulator")
    shaper.set_defaults(run=_shaper)
    shaper.add_argument("--dc", required=True)
    shaper.add_argument("--wan-control", required=True, help="the emulator's control port, HOST:PORT")
    for process in (emulator, shaper):
        process.add_argument("--topology", required=True)
        process.add_argument("--security", type=Path)
    return parser


def _emulator(options: argparse.Namespace) -> None:
    topology = load_topology(options.topology)
    if len(options.relay) != len(topology):
        raise InvalidInput(f"give --relay once for each of the topology's {len(topology)} DCs.")
    security = Security.load(options.security, EMULATOR_NAME)
    relays = dict(zip(topology.names, options.relay, strict=True))
    asyncio.run(run_emulator(topology, options.listen, relays, security, options.allow_insecure))


def _shaper(options: argparse.Namespace) -> None:
    from geolayer_wan.shaper import run_shaper  # needs pyroute2, which only Linux has

    credentials = Security.load(options.security, options.dc).credentials
    run_shaper(load_topology(options.topology), options.dc, options.wan_control, credentials)


if __name__ == "__main__":
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    arguments = _parser().parse_args()
    configure_logging()
    try:
        arguments.run(arguments)
    except Error as error:
        sys.exit(f"error: {error}")
