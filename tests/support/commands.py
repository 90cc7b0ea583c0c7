"""Runs the `geolayer` command, by preference in this process, which spares an interpreter's start."""

import json
import sys

from click.testing import CliRunner

from geolayer_cli.main import cli

GEOLAYER = (sys.executable, "-m", "geolayer_cli")  # for tests that need a process of its own


def run(*arguments):
    """Standard output. A `geolayer.Error` passes through."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def run_json(*arguments):
    return json.loads(run(*arguments, "--json"))
