"""The one place that turns users' files into text: gzip, byte-order marks and encodings."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Final, TextIO

from geolayer.errors import InvalidInput

WESTERN: Final = "cp1252"
_BLOCK_BYTES: Final = 1 << 20
_MARKS: Final = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has a few accents and signs among ASCII letters. Read as Windows-1252, other code pages
# give bytes that it never uses, runs of accents, or signs inside words.
_SIGN: Final = (
    rb"[\x82-\x84\x86-\x89\x8b\x91\x93\x98\x9b\xa1-\xa9\xab\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbb-\xbf\xf7]"
)
_LETTER: Final = rb"[A-Za-z\xc0-\xff]"
_NOT_WESTERN: Final = re.compile(
    rb"[\x81\x83\x88\x8d\x8f\x90\x98\x9d]|[\x80-\x9f\xa1-\xff]{4}|[\xc0-\xff]{3}(?<![A-Za-z]...)(?![A-Za-z])"
    rb"|%b%b%b|[\xc2-\xc5][\x80-\x9f\xa1-\xbf]|\xe2[\x80-\xbf]{2}" % (_LETTER, _SIGN, _LETTER)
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
def reading(path: Path) -> Iterator[None]:
    """Turn the faults of reading `path` into `InvalidInput`."""
    try:
        yield
    except UnicodeDecodeError as error:
        raise InvalidInput(
            f"{path}: byte {error.object[error.start]:#04x} is not valid {error.encoding}. "
            "Save the file as UTF-8."
        ) from None
    except (OSError, EOFError, zlib.error) as error:
        raise InvalidInput(f"cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def find_encoding(path: Path, stated: str | None = None, option: str = "") -> str:
    """What a mark proves, else `stated`, else UTF-8, else Windows-1252 if the text looks Western.

    `option` is how the user can state an encoding, for the message when none of these fits.
    """
    with reading(path), open_bytes(path) as raw:
        if marked := marked_encoding(raw.read(4)):
            return marked
        if stated:
            return _known_encoding(stated)
        if (fault := _first_byte_outside_utf8(raw)) is None:
            return "utf-8"
        if not any(_NOT_WESTERN.search(block) for block in _blocks(raw)):
            return WESTERN
    remedy = f", or name its encoding with {option} (such as cp1252, cp1251, gbk or cp932)" if option else ""
    raise InvalidInput(
        f"{path}, line {fault[0]}: byte {fault[1]:#04x} is not UTF-8, and the text does not look like "
        f"Windows-1252. Save the file as UTF-8{remedy}."
    )


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise InvalidInput(f"there is no encoding named {name!r}. Try utf-8, cp1252 or cp1251.") from None
    return name


def _blocks(raw: io.BufferedIOBase) -> Iterator[bytes]:
    raw.seek(0)
    while block := raw.read(_BLOCK_BYTES):
        yield block


def _first_byte_outside_utf8(raw: io.BufferedIOBase) -> tuple[int, int] | None:
    """Its line and its value."""
    decoder, line = codecs.getincrementaldecoder("utf-8")(), 1
    try:
        for block in _blocks(raw):
            decoder.decode(block)
            line += block.count(b"\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object.count(b"\n", 0, error.start), error.object[error.start]
    return None


@contextmanager
def open_text(path: Path, encoding: str | None = None, *, verbatim: bool = False) -> Iterator[TextIO]:
    """Line ends are read as "\\n" unless `verbatim`. Faults met while reading become `InvalidInput`."""
    chosen = find_encoding(path, encoding)
    with reading(path), open_bytes(path) as raw:
        yield io.TextIOWrapper(raw, chosen, newline="" if verbatim else None)  # type: ignore[type-var]


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read()
