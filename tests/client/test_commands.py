"""`geolayer query` and `geolayer shell`."""

import json
import os
import subprocess

import pytest
from prompt_toolkit.application import create_app_session
from prompt_toolkit.input import create_pipe_input
from prompt_toolkit.output import DummyOutput

from geolayer_cli.commands import shell
from geolayer_cli.main import cli
from geolayer_cli.target import Target
from tests.support.commands import GEOLAYER


def run(nodes, command, *arguments, stdin=None):
    return subprocess.run(
        [*GEOLAYER, command, "--dir", nodes.folder, *arguments],
        input=stdin,
        text=True,
        errors="surrogateescape",
        capture_output=True,
        env=os.environ | {"COLUMNS": "200", "PYTHONIOENCODING": "utf-8:strict"},
    )


def test_every_command_has_help():
    for name in cli.list_commands(None):
        assert cli.get_command(None, name).help


def test_query_prints_one_json_document(nodes):
    text = (
        "MATCH (u:User {name: $name})-[p]->() RETURN u.id AS id, p, date('2024-02-29') AS day, 0.0 / 0 AS nan"
    )
    document = json.loads(
        run(nodes, "query", "--at", "b", "--params", '{"name": "Ines"}', "--json", text).stdout
    )
    ((number, edge, day, nan),) = document["rows"]
    assert document["columns"] == ["id", "p", "day", "nan"]
    assert (number, edge["properties"], day, nan) == (9007199254740993, {"amount": 0}, "2024-02-29", "NaN")
    assert (document["stats"]["dcs"], document["bookmark"][:3]) == (["b", "a"], "b1-")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--at", "mars", "RETURN 1"], "no DC named 'mars'. Choose from: a, b"),
        (["--params", "{id: 7}", "RETURN 1"], "not JSON"),
        (["RETURN (1"], "line 1"),
    ],
)
def test_query_explains_bad_input(nodes, arguments, words):
    failed = run(nodes, "query", *arguments)
    assert (failed.returncode, failed.stdout) == (1, "")
    assert words in failed.stderr and "Traceback" not in failed.stderr


def test_a_refused_bookmark_does_not_spoil_later_commands(nodes):
    assert "future" in run(nodes, "query", "--bookmark", "b1-7000000000000000", "RETURN 1").stderr
    assert run(nodes, "query", "--csv", "RETURN 1 AS n").stdout == "n\n1\n"


def test_a_table_shows_stored_text_as_text(nodes):
    text = "MATCH path = (:User)<-[:PAYS]-() RETURN path, $text AS text"
    shown = run(nodes, "query", "--params", json.dumps({"text": "[red]\x1b[2J:smile:"}), text).stdout
    assert '(:User {name: "Kofi"})<-[:PAYS {amount: 0}]-(:User {id: 9007199254740993, name: "Ines"})' in shown
    assert r"[red]\x1b[2J:smile:" in shown


def test_the_shell_runs_a_script_across_dcs_and_stops_at_an_error(nodes):
    script = """
        :format csv
        CREATE (:Line {text: 'a;b'}); // a ; comment about /*.csv
        :at b
        :params {"n": 0}
        MATCH (l:Line) /* ;
        */ RETURN l.text AS text, $n AS n, null AS none, [true] AS list;
        RETURN nothing;
        RETURN 'not reached'
    """
    ran = run(nodes, "shell", stdin=script)
    assert (ran.returncode, ran.stdout.split()) == (1, ["text,n,none,list", "a;b,0,,[true]"])


@pytest.mark.parametrize(
    ("command", "script", "words"),
    [
        (["shell"], "RETURN 1; /* never closed\nRETURN 2;", "comment"),
        (["shell"], "RETURN 'caf\udce9';", "encoding"),
        (["query", "-"], "RETURN 'caf\udce9'", "encoding"),
    ],
)
def test_a_damaged_script_fails_with_its_cause(nodes, command, script, words):
    failed = run(nodes, *command, stdin=script)
    assert failed.returncode == 1
    assert words in failed.stderr and "Traceback" not in failed.stderr


def test_the_shell_takes_several_lines_survives_errors_and_remembers(nodes, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with create_pipe_input() as keyboard, create_app_session(keyboard, DummyOutput()):
        keyboard.send_text(":at mars\rRETURN nothing;\rRETURN\r6 * 7 AS answer;\r:quit\r")
        with shell.Shell(Target.of_folder(nodes.folder), "csv") as session:
            session.move_to("a")
            shell._converse(session)
    assert capsys.readouterr().out == "answer\n42\n"
    assert "+RETURN\n+6 * 7 AS answer;" in (tmp_path / "geolayer" / "history").read_text()
