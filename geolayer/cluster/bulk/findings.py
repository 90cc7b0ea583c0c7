"""What reading the input turns up: bad rows, which stop the work unless skipping is on, and notes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Final

import numpy as np
from numpy.typing import NDArray

from geolayer.errors import InvalidInput

EXAMPLES_MAX: Final = 10
_SHOWN_CHARACTERS_MAX: Final = 60


def place(source: object, line: int = 0, column: str = "", unit: str = "line") -> str:
    """Such as "people.csv, line 7, column 3 (born)"."""
    return str(source) + (f", {unit} {line}" if line else "") + (f", {column}" if column else "")


def shown(value: object) -> str:
    """A user's value, cut short and with control characters escaped."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= _SHOWN_CHARACTERS_MAX else text[: _SHOWN_CHARACTERS_MAX - 3] + "..."


@dataclass
class Findings:
    skip_bad_rows: bool = False
    skip_option: str = ""  # how the user turns skipping on, if they can
    skipped_by_cause: Counter[str] = field(default_factory=Counter)
    skipped_examples: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def uncounted(self) -> Findings:
        """For a pass over rows that another pass will count."""
        return Findings(self.skip_bad_rows, self.skip_option)

    def bad_row(self, cause: str, message: str) -> None:
        """Raise, or count a row that the caller then leaves out."""
        if not self.skip_bad_rows:
            hint = f" To leave such rows out, pass {self.skip_option}." if self.skip_option else ""
            raise InvalidInput(message + hint)
        self.skipped_by_cause[cause] += 1
        if len(self.skipped_examples) < EXAMPLES_MAX:
            self.skipped_examples.append(message)

    def bad_rows(self, cause: str, bad: NDArray[np.bool_], message_of: Callable[[int], str]) -> None:
        rows = np.flatnonzero(bad)
        for row in rows[:EXAMPLES_MAX].tolist():
            self.bad_row(cause, message_of(row))
        if len(rows) > EXAMPLES_MAX:
            self.skipped_by_cause[cause] += len(rows) - EXAMPLES_MAX

    def note(self, text: str) -> None:
        """Tell the user of a choice that was made for them."""
        if text not in self.notes:
            self.notes.append(text)
