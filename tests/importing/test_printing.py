"""Stored text stays text in a terminal and, when asked, in a spreadsheet."""

import sys
from types import SimpleNamespace

import pytest

from geolayer_cli.output import messages, results
from geolayer_cli.rendering import print_result

RESULT = SimpleNamespace(columns=["v"], rows=[["=1+1"], ["-1+1"], ["@SUM(A1)"], [-1], ["\x1b[31mred"]])


@pytest.mark.parametrize("console", [messages, results])
def test_notes_spell_out_control_characters(console):
    with console.capture() as captured:
        console.print("read a\x1b[31mred\x9b [b]as[/b] int")
    assert captured.get() == "read a\\x1b[31mred\\x9b [b]as[/b] int\n"


def test_csv_is_exact_unless_it_is_for_a_terminal_or_a_spreadsheet(capsys, monkeypatch):
    def printed(**options):
        print_result(RESULT, "csv", **options)
        return capsys.readouterr().out.split("\n")[1:-1]

    assert printed() == ["=1+1", "-1+1", "@SUM(A1)", "-1", "\x1b[31mred"]
    assert printed(defuse=True)[:4] == ["'=1+1", "'-1+1", "'@SUM(A1)", "-1"]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert printed()[4] == "\\x1b[31mred"
