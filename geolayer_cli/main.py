"""The entry point: finds the command, and turns errors into messages."""

from __future__ import annotations

import importlib
import os
import signal
import sys
from typing import Final

import click

from geolayer.errors import Error
from geolayer_cli.printable import printable

# Each command is the function of its name in this module of geolayer_cli.commands. They are imported
# on demand, so that `geolayer query` does not wait for scipy and pyarrow.
_MODULE_BY_COMMAND: Final = {
    "demo": "demo",
    "up": "local",
    "down": "local",
    "status": "status",
    "load": "load",
    "export": "export",
    "generate": "generate",
    "query": "query",
    "shell": "shell",
    "rebalance": "rebalance",
    "configure": "configure",
    "trace": "trace",
    "plan": "plan",
    "analyze": "analyze",
    "backup": "backup",
    "restore": "backup",
    "verify": "verify",
    "certs": "certs",
    "wan": "wan",
    "compose": "compose",
    "node": "node",
    "coordinator": "coordinator",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULE_BY_COMMAND)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULE_BY_COMMAND:
            return None
        module = importlib.import_module(f"geolayer_cli.commands.{_MODULE_BY_COMMAND[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="geolayer")
def cli() -> None:
    """GeoLayer: a geo-distributed property-graph store that learns where to put replicas."""


def main() -> None:
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # failures are reported once, in our words
    # Let SIGTERM unwind like Ctrl-C, so that commands clean up after themselves.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        cli(prog_name="geolayer")
    except Error as error:
        sys.exit(printable(f"error: {error}"))
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        sys.exit(printable(f"error: {cause}."))
