"""`geolayer node`: runs one DC in the foreground."""

from __future__ import annotations

import gc
import logging
import resource
import sys
from pathlib import Path
from typing import Any, Final

import click
from prometheus_client import start_http_server

from geolayer.cluster.topology import load_topology
from geolayer.plumbing.logs import configure_logging
from geolayer.plumbing.security import Security, split_address
from geolayer.plumbing.server import cannot_listen
from geolayer_cli.signals import await_set, set_on_signals
from geolayer_node.node import Node
from geolayer_node.settings import Settings

_DEFAULTS: Final = Settings()
_OPEN_FILES: Final = 16_384
_POSITIVE: Final = click.IntRange(min=1)


@click.command(context_settings={"show_default": True})
@click.option("--topology", "topology_file", required=True, metavar="FILE", help="With every DC's addresses.")
@click.option("--dc", required=True, help="Which DC this is.")
@click.option("--data", required=True, type=click.Path(path_type=Path), help="Its data folder.")
@click.option("--listen", default="", metavar="HOST:PORT", help="For clients, if not the topology's address.")
@click.option("--peer-listen", default="", metavar="HOST:PORT", help="For peers, if not the topology's.")
@click.option("--bolt-listen", default="", metavar="HOST:PORT", help="For Bolt, if not the topology's.")
@click.option("--metrics-listen", default="", metavar="HOST:PORT", help="Serve Prometheus metrics here.")
@click.option("--security", "security_folder", type=click.Path(path_type=Path), help="From `geolayer certs`.")
@click.option("--allow-insecure", is_flag=True, help="Listen beyond loopback without --security.")
@click.option(
    "--wan", default="off", type=click.Choice(["netem", "relay", "off"]), help="How links are shaped."
)
@click.option("--relay", default="", metavar="HOST:PORT", help="With --wan relay: reach peers through this.")
@click.option("--wan-control", default="", metavar="HOST:PORT", help="The link emulator's control port.")
@click.option("--cache-mib", default=_DEFAULTS.cache_bytes >> 20, type=_POSITIVE, help="For decoded items.")
@click.option(
    "--query-memory-mib", default=_DEFAULTS.query_memory_bytes >> 20, type=_POSITIVE, help="Each query's."
)
@click.option(
    "--log-mib", default=_DEFAULTS.log_bytes >> 20, type=_POSITIVE, help="The replication log's bound."
)
@click.option(
    "--client-calls-max", default=_DEFAULTS.client_calls_max, type=_POSITIVE, help="Served at once."
)
@click.option(
    "--history-s", default=_DEFAULTS.history_s, type=click.FloatRange(5, 1e6), help="Old versions' life."
)
@click.option(
    "--clock-skew-ms", default=_DEFAULTS.clock_skew_ms, type=click.FloatRange(0, 1000), help="Among nodes."
)
@click.option(
    "--slow-query-ms", default=_DEFAULTS.slow_query_ms, type=click.FloatRange(0), help="Log slower calls."
)
@click.option(
    "--import-folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Let LOAD CSV read the files in this folder.",
)
def node(
    topology_file: str,
    dc: str,
    data: Path,
    metrics_listen: str,
    security_folder: Path | None,
    cache_mib: int,
    query_memory_mib: int,
    log_mib: int,
    **options: Any,
) -> None:
    """Run one DC's node until SIGTERM or Ctrl-C."""
    if (options["wan"] == "relay") != bool(options["relay"]):
        raise click.UsageError("--wan relay and --relay go together.")
    topology = load_topology(topology_file)
    topology.index(dc)
    security = Security.load(security_folder, dc)
    settings = Settings(
        security=security,
        cache_bytes=cache_mib << 20,
        query_memory_bytes=query_memory_mib << 20,
        log_bytes=log_mib << 20,
        **options,
    )
    configure_logging(dc=dc)
    _allow_many_connections()
    running = Node(topology, dc, data, settings)
    if metrics_listen:
        _serve_metrics(running, metrics_listen)
    set_on_signals(running.stopping)
    _tune_interpreter()
    running.start()
    logging.getLogger(__name__).info(
        "serving", extra={"address": running.client_server.address, "wan": settings.wan}
    )
    await_set(running.stopping)
    running.stop()
    if running.failure:
        raise running.failure


def _serve_metrics(running: Node, address: str) -> None:
    running.settings.security.check_bind(address, running.settings.allow_insecure)
    host, port = split_address(address)
    try:
        start_http_server(port, host, running.metrics.registry)
    except OSError as error:
        raise cannot_listen(address, error) from None


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _tune_interpreter() -> None:
    # The caches hold millions of objects and no cycles; scanning them often would stall queries.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    # A short query or a heartbeat should not wait 5 ms at each step for a long query's turn to end.
    sys.setswitchinterval(0.001)
