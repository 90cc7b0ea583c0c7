"""For programs that run with the code in the working directory, which may be the release's."""

import json
from pathlib import Path

import geolayer

assert Path(geolayer.__file__).resolve().parents[1] == Path.cwd().resolve(), geolayer.__file__


def command(*arguments):
    from click.testing import CliRunner

    from geolayer_cli.main import cli

    result = CliRunner().invoke(cli, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)
