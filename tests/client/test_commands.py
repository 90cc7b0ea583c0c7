"""`geolayer query` and `geolayer shell`."""

import json
import os
import subprocess

import pytest
from click.testing import CliRunner
from prompt_toolkit.application import create_app_session
from prompt_toolkit.input import create_pipe_input
from prompt_toolkit.output import DummyOutput

import geolayer
from geolayer_cli.commands import shell
from geolayer_cli.main import cli
from geolayer_cli.target import Target
from tests.support.commands import GEOLAYER
from tests.support.inprocess import Nodes


def run(nodes, command, *arguments, stdin=""):
    """In a process of its own."""
    return subprocess.run(
        [*GEOLAYER, command, "--dir", nodes.folder, *arguments],
        input=stdin,
        text=True,
        errors="surrogateescape",
        capture_output=True,
        env=os.environ | {"COLUMNS": "200", "PYTHONIOENCODING": "utf-8:strict"},
    )


def invoke(nodes, command, *arguments, stdin=""):
    """In this process, which is much quicker. Returns standard output, and lets errors through."""
    words, data = [command, "--dir", str(nodes.folder), *arguments], stdin.encode(errors="surrogateescape")
    return CliRunner().invoke(cli, words, data, catch_exceptions=False).stdout


def test_every_command_has_help():
    for name in cli.list_commands(None):
        assert cli.get_command(None, name).help


def test_query_prints_one_json_document(nodes):
    text = (
        "MATCH (u:User {name: $name})-[p]->() RETURN u.id AS id, p, date('2024-02-29') AS day, 0.0 / 0 AS nan"
    )
    document = json.loads(invoke(nodes, "query", "--at", "b", "--params", '{"name": "Ines"}', "--json", text))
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
    with pytest.raises(geolayer.Error, match=words):
        invoke(nodes, "query", *arguments)


def test_a_refused_bookmark_does_not_spoil_later_commands(nodes):
    with pytest.raises(geolayer.InvalidInput, match="future"):
        invoke(nodes, "query", "--bookmark", "b1-7000000000000000", "RETURN 1")
    assert invoke(nodes, "query", "--csv", "RETURN 1 AS n") == "n\n1\n"


def test_csv_for_a_spreadsheet_runs_no_formula(nodes):
    assert invoke(nodes, "query", "--csv", "--for-spreadsheet", "RETURN '=1+1' AS n") == "n\n'=1+1\n"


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
    assert "line 8, column 16" in ran.stderr and "Traceback" not in ran.stderr


def test_the_shell_commits_and_rolls_back(nodes):
    script = ":begin\nCREATE (:Step {n: 1});\n:rollback\n:begin\nCREATE (:Step {n: 2});\n:commit\n"
    invoke(nodes, "shell", stdin=script)
    with pytest.raises(geolayer.InvalidInput, match="ended inside a transaction"):
        invoke(nodes, "shell", stdin=":begin\nCREATE (:Step {n: 3});")
    assert invoke(nodes, "query", "--csv", "MATCH (s:Step) RETURN s.n AS n") == "n\n2\n"


def test_nothing_typed_after_a_failure_in_a_transaction_is_applied(nodes):
    with shell.Shell(Target.of_folder(nodes.folder), "csv") as session:
        session.move_to("a")
        session.run(":begin")
        for entry in (":begin", ":at b", "RETURN nothing;", "CREATE (:Stray);", ":commit", ":rollback"):
            with pytest.raises(geolayer.Error):
                session.run(entry)
    assert invoke(nodes, "query", "--csv", "MATCH (s:Stray) RETURN count(s) AS n") == "n\n0\n"


def test_the_shell_runs_a_neo4j_dump(tmp_path, shared):
    with Nodes(tmp_path, 1) as nodes:
        (tmp_path / "topology.toml").write_text(nodes.topology.to_toml())
        invoke(nodes, "shell", stdin=(shared / "faults/files/12-cypher-dump/dump.cypher").read_text())
        text = "MATCH (a)-[:KNOWS]->(b) RETURN a.name, labels(b), keys(b)"
        assert nodes.connect().query(text).rows == [["Ann", ["Dumped"], ["name"]]]


@pytest.mark.parametrize(
    ("command", "script", "words"),
    [
        (["shell"], "RETURN 1; /* never closed\nRETURN 2;", "comment"),
        (["shell"], "RETURN 'caf\udce9';", "encoding"),
        (["query", "-"], "RETURN 'caf\udce9'", "encoding"),
        (["shell"], "RETURN 1;\n\nRETURN 2;\nRETURN 3; CREAT (:Y);\n", "line 4, column 11"),
    ],
)
def test_a_damaged_script_fails_with_its_cause(nodes, command, script, words):
    with pytest.raises(geolayer.Error, match=words):
        invoke(nodes, *command, stdin=script)


def test_the_shell_takes_several_lines_survives_errors_and_remembers(nodes, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with create_pipe_input() as keyboard, create_app_session(keyboard, DummyOutput()):
        keyboard.send_text(":at mars\rRETURN nothing;\rRETURN\r6 * 7 AS answer;\r:quit\r")
        with shell.Shell(Target.of_folder(nodes.folder), "csv") as session:
            session.move_to("a")
            shell._converse(session)
    assert capsys.readouterr().out == "answer\n42\n"
    assert "+RETURN\n+6 * 7 AS answer;" in (tmp_path / "geolayer" / "history").read_text()
