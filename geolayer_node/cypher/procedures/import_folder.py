"""Opens the files that statements name, which must lie inside the node's import folder."""

from __future__ import annotations

import errno
import os
import stat
from contextlib import ExitStack
from io import BufferedReader
from pathlib import Path
from typing import Final
from urllib.parse import unquote

from geolayer_node.cypher.faults import Fault

_PREFIX: Final = "file:///"


def file_fault(url: str, problem: str, detail: str = "ExternalResourceFailed") -> Fault:
    return Fault("ExternalResourceError", detail, f"cannot load {url[:200]!r}: {problem}")


def open_inside(folder: Path | None, url: str) -> BufferedReader:
    if folder is None:
        problem = "LOAD CSV is off. Start the node with --import-folder, or use `geolayer load`."
        raise file_fault(url, problem, "LoadCsvDisabled")
    if not url.lower().startswith(_PREFIX):
        raise file_fault(url, f"only files in the import folder are read. Write {_PREFIX}name.csv.")
    names = [name for name in unquote(url[len(_PREFIX) :]).split("/") if name not in ("", ".")]
    if not names or ".." in names or "\0" in "".join(names):
        raise file_fault(url, "the path must name a file inside the import folder, without `..`.")
    try:
        descriptor = _descend(folder, names)
    except OSError as error:
        raise file_fault(url, _explained(error)) from None
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise file_fault(url, "it is not a plain file.")
    return open(descriptor, "rb")


def _descend(folder: Path, names: list[str]) -> int:
    """A name at a time and never through a link, so that no renaming meanwhile can lead outside."""
    with ExitStack() as folders:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        for name in names:
            folders.callback(os.close, descriptor)
            # Without O_NONBLOCK, opening a named pipe would wait for ever.
            descriptor = os.open(
                name.encode(), os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=descriptor
            )
        return descriptor


def _explained(error: OSError) -> str:
    if error.errno in (errno.ENOENT, errno.ENOTDIR):
        return "there is no such file in the import folder of the node that runs the statement."
    if error.errno == errno.ELOOP:
        return "its path holds a symbolic link. Put the file itself in the import folder."
    return f"{error.strerror}."
