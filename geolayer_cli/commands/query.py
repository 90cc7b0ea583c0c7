"""`geolayer query`: one statement, from one DC."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from typing import Any

import click

from geolayer.client.session import TIMEOUT_S
from geolayer.errors import InvalidInput
from geolayer_cli.output import json_option
from geolayer_cli.rendering import print_result
from geolayer_cli.sessions import session_at
from geolayer_cli.target import Target, with_target

CONSISTENCY = click.Choice(["session", "strong", "eventual"], case_sensitive=False)


@click.command()
@with_target
@click.option("--at", "dc", metavar="DC", help="The DC that runs it. Default: the topology's first.")
@click.option("--params", default="{}", metavar="JSON", help="The values of $parameters, as a JSON object.")
@click.option("--consistency", default="session", type=CONSISTENCY, show_default=True)
@click.option("--bookmark", help="See at least what the result with this bookmark saw.")
@click.option("--slo-ms", type=click.FloatRange(0, min_open=True), help="The latency that it should meet.")
@click.option("--timeout", default=TIMEOUT_S, type=click.FloatRange(0, min_open=True), help="In seconds.")
@click.option("--request-id", help="Makes a write safe to repeat.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option(
    "--for-spreadsheet",
    "defuse",
    is_flag=True,
    help="With --csv: keep text such as =1+1 from running as a formula.",
)
@json_option
@click.argument("cypher")
def query(
    target: Target,
    dc: str | None,
    params: str,
    bookmark: str | None,
    as_csv: bool,
    defuse: bool,
    as_json: bool,
    cypher: str,
    **options: Any,
) -> None:
    """Run the openCypher statement CYPHER ("-" reads it from standard input)."""
    if as_csv and as_json:
        raise click.UsageError("choose one of --csv and --json.")
    if defuse and not as_csv:
        raise click.UsageError("--for-spreadsheet needs --csv.")
    parameters = parse_parameters(params)
    with session_at(target, dc or target.topology.names[0], bookmark) as db:
        result = db.query("".join(piped_lines()) if cypher == "-" else cypher, parameters, **options)
    print_result(result, "json" if as_json else "csv" if as_csv else "table", defuse=defuse)


def piped_lines() -> Iterator[str]:
    """Bytes that cannot be decoded are kept, for the client to refuse in the statement that has them."""
    return (line.decode(sys.stdin.encoding, "surrogateescape") for line in sys.stdin.buffer)


def parse_parameters(text: str) -> dict[str, Any]:
    try:
        parameters = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f'the parameters are not JSON: {error}. Write them like {{"id": 7}}.') from None
    if not isinstance(parameters, dict):
        raise InvalidInput('the parameters must be a JSON object, like {"id": 7}.')
    return parameters
