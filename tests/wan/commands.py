"""Runs the `geolayer` command in this process, which spares each call an interpreter's start."""

import json

from click.testing import CliRunner

from geolayer_cli.main import cli


def run(*arguments):
    """Standard output. A `geolayer.Error` passes through."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def run_json(*arguments):
    return json.loads(run(*arguments, "--json"))
