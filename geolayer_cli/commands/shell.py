"""`geolayer shell`: type queries and see tables."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Final

import click
from prompt_toolkit import PromptSession
from prompt_toolkit.completion import WordCompleter
from prompt_toolkit.filters import Condition
from prompt_toolkit.history import FileHistory, History, InMemoryHistory

from geolayer import Client, Transaction
from geolayer.client.session import TIMEOUT_S
from geolayer.errors import Error, InvalidInput, QueryError
from geolayer_cli.commands.query import CONSISTENCY, parse_parameters, piped_lines
from geolayer_cli.output import messages
from geolayer_cli.rendering import FORMATS, print_result
from geolayer_cli.sessions import session_at
from geolayer_cli.target import Target, with_target

HELP: Final = """A statement ends with ";" and may span lines. Ctrl-C cancels it; Ctrl-D leaves.
  :at DC                                go on from another DC, in the same session
  :begin                                open a transaction; a statement that fails ends it
  :commit
  :rollback
  :params {"id": 7}                     set the values of $parameters
  :consistency session|strong|eventual
  :format table|csv|json
  :timeout SECONDS
  :help
  :quit"""
_COMMANDS: Final = re.findall(r":[a-z]+", HELP)
_COMMENT: Final = r"//[^\n]*|/\*.*?\*/"
# A semicolon inside a string, a quoted name or a comment ends nothing. An unclosed one runs to the end.
_TOKEN: Final = re.compile(
    rf"""'(?:\\.|[^'\\])*'?|"(?:\\.|[^"\\])*"?|`[^`]*`?|{_COMMENT}|/\*.*|;""", re.DOTALL
)
_BLANK: Final = re.compile(rf"(?:\s|{_COMMENT})*+", re.DOTALL)


@click.command()
@with_target
@click.option("--at", "dc", metavar="DC", help="The DC to start at. Default: the topology's first.")
@click.option("--format", "output_format", default="table", type=click.Choice(FORMATS), show_default=True)
def shell(target: Target, dc: str | None, output_format: str) -> None:
    """Run statements as they are typed. From a pipe, run them all and stop at the first error."""
    with Shell(target, output_format) as session:
        session.move_to(dc or target.topology.names[0])
        if sys.stdin.isatty():
            _converse(session)
            return
        lines_before = 0
        for entry in _entries(piped_lines()):
            if not session.run(entry, lines_before):
                break
            lines_before += entry.count("\n")
        if session.transaction:
            raise InvalidInput("the script ended inside a transaction, which was rolled back. Add :commit.")


class Shell(ExitStack):
    _db: Client

    def __init__(self, target: Target, output_format: str) -> None:
        super().__init__()
        self.target, self.dc, self._format = target, "", output_format
        self._parameters: dict[str, Any] = {}
        self._options: dict[str, Any] = {}
        # One that has failed stays, so that the statements typed after it do not commit one by one.
        self.transaction: Transaction | None = None

    def move_to(self, dc: str) -> None:
        self._check_no_transaction(":at")
        self._db = self.enter_context(session_at(self.target, dc, self._db.bookmark if self.dc else None))
        self.dc = dc

    def run(self, entry: str, lines_before: int = 0) -> bool:
        """Whether to go on. Errors count lines from the start of the script."""
        if entry.lstrip().startswith(":"):
            name, _, argument = entry.strip().removesuffix(";").partition(" ")
            return self._command(name, argument.strip())
        start = 0
        for statement in split_statements(entry):
            if not _BLANK.fullmatch(statement):
                try:
                    self._query(statement.strip())
                except QueryError as error:
                    before = entry[: start + len(statement) - len(statement.lstrip())]
                    raise _moved(error, lines_before, before) from None
            start += len(statement) + 1
        return True

    def _query(self, text: str) -> None:
        if not self.transaction:
            result = self._db.query(text, self._parameters, **self._options)
        elif self.transaction.is_open:
            result = self.transaction.query(text, self._parameters, timeout=self._timeout_s)
        else:
            raise InvalidInput("the transaction has failed, and nothing of it was applied. Type :rollback.")
        print_result(result, self._format)

    @property
    def _timeout_s(self) -> float:
        return float(self._options.get("timeout", TIMEOUT_S))

    def _check_no_transaction(self, command: str) -> None:
        if self.transaction:
            raise InvalidInput(f"{command} cannot be used in a transaction. :commit or :rollback first.")

    def _take_transaction(self, command: str) -> Transaction:
        transaction, self.transaction = self.transaction, None
        if not transaction:
            raise InvalidInput(f"{command} needs a transaction. :begin opens one.")
        return transaction

    def _command(self, name: str, argument: str) -> bool:
        try:
            match name:
                case ":at":
                    self.move_to(argument)
                case ":begin":
                    self._check_no_transaction(name)
                    self.transaction = self._db.begin(consistency=self._options.get("consistency", "session"))
                case ":commit":
                    self._take_transaction(name).commit(timeout=self._timeout_s)
                case ":rollback":
                    self._take_transaction(name).rollback()
                case ":params":
                    self._parameters = parse_parameters(argument or "{}")
                case ":consistency":
                    self._options["consistency"] = CONSISTENCY(argument)
                case ":format":
                    self._format = click.Choice(FORMATS).convert(argument, None, None)
                case ":timeout":
                    self._options["timeout"] = click.FloatRange(0, min_open=True)(argument)
                case ":help":
                    click.echo(HELP)
                case ":quit" | ":exit":
                    return False
                case _:
                    raise InvalidInput(f"there is no command {name}. :help lists them.")
        except click.BadParameter as error:
            raise InvalidInput(f"{name}: {error.message}") from None
        return True


def _moved(error: QueryError, lines_before: int, text_before: str) -> QueryError:
    """Gives its place in the script, and not in the statement."""
    lines_before += text_before.count("\n")
    cause = str(error).removeprefix(f"line {error.line}, column {error.column}: ")
    if error.line:
        error.column += len(text_before.rpartition("\n")[2]) if error.line == 1 else 0
        error.line += lines_before
        error.args = (f"line {error.line}, column {error.column}: {cause}",)
    elif lines_before:
        error.args = (f"in the statement at line {lines_before + 1}: {cause}",)
    return error


def split_statements(text: str) -> list[str]:
    """The last is what follows the last semicolon."""
    ends = [token.start() for token in _TOKEN.finditer(text) if token[0] == ";"]
    return [text[start + 1 : end] for start, end in zip([-1, *ends], [*ends, len(text)], strict=True)]


def _is_complete(text: str) -> bool:
    return text.lstrip().startswith(":") or bool(_BLANK.fullmatch(split_statements(text)[-1]))


def _entries(lines: Iterator[str]) -> Iterator[str]:
    pending = ""
    for line in lines:
        pending += line.removeprefix("\ufeff")
        if _is_complete(pending):
            yield pending
            pending = ""
    yield pending


def _converse(session: Shell) -> None:
    messages.print('End a statement with ";". :help lists the commands.')
    prompt: PromptSession[str] = PromptSession(
        history=_history(),
        completer=WordCompleter([*_COMMANDS, *session.target.topology.names], WORD=True),
        complete_while_typing=False,
        multiline=Condition(lambda: not _is_complete(prompt.default_buffer.text)),
        prompt_continuation=lambda width, *_: "> ".rjust(width, "."),
    )
    while True:
        entry = ""
        try:
            entry = prompt.prompt(f"{session.dc}{'#' if session.transaction else '>'} ")
            if not session.run(entry):
                return
        except EOFError:
            return
        except KeyboardInterrupt:
            messages.print(
                "Cancelled. If it was a write, it may have been applied." if entry else "Cancelled."
            )
        except Error as error:
            messages.print(f"error: {error}", style="red")


def _history() -> History:
    path = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "geolayer" / "history"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)  # statements hold users' data
    except OSError:
        return InMemoryHistory()
    return FileHistory(path)
