"""The one place that turns users' files into text: gzip, byte-order marks and encodings."""

from __future__ import annotations

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final, TextIO

from geolayer.errors import InvalidInput

_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def open_bytes(path: Path) -> io.BufferedIOBase:
    """The file's content, unpacked if it is gzip."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path, "rb") if packed else path.open("rb")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes of a file prove, if they prove one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 4 and head[0] and head[2] and not head[1] and not head[3]:
        return "utf-16-le"
    if len(head) >= 4 and head[1] and head[3] and not head[0] and not head[2]:
        return "utf-16-be"
    return None


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """Open for reading with line ends as "\\n". Faults met while reading become `InvalidInput`."""
    try:
        with open_bytes(path) as raw:
            chosen = marked_encoding(raw.read(4)) or encoding or "utf-8"
            raw.seek(0)
            yield io.TextIOWrapper(raw, chosen)  # type: ignore[type-var]
    except UnicodeDecodeError as error:
        raise InvalidInput(
            f"{path}: byte {error.object[error.start]:#04x} is not valid {error.encoding}. "
            "Save the file as UTF-8."
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInput(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read()
