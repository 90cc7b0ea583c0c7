"""Structured logs: one JSON object a line on standard error, with each record's `extra` fields."""

from __future__ import annotations

import datetime as dt
import json
import logging
from typing import Final

_STANDARD_FIELDS: Final = {*vars(logging.makeLogRecord({})), "message"}


class _JsonLines(logging.Formatter):
    def __init__(self, fields: dict[str, str]) -> None:
        super().__init__()
        self._fields = fields

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": dt.datetime.fromtimestamp(record.created, dt.UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **self._fields,
            **{name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def configure_logging(**fields: str) -> None:
    """`fields` are added to every line."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines(fields))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
