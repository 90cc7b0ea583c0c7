"""Commands on one local cluster form one session: each sees what those before it wrote."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Final

import geolayer
from geolayer.plumbing.bookmarks import bookmark_ts
from geolayer_cli.target import Target

BOOKMARK_FILE: Final = "bookmark"


@contextmanager
def session_at(target: Target, dc: str, bookmark: str | None = None) -> Iterator[geolayer.Client]:
    """A client of exactly that DC. A `bookmark` replaces the folder's."""
    with target.connect(dc, bookmark=bookmark or _saved(target), failover=False) as db:
        given = db.bookmark
        try:
            yield db
        except BaseException:
            if db.bookmark != given:  # else no node has vouched for it, and it may be what was refused
                _save(target, db.bookmark)
            raise
        _save(target, db.bookmark)


def _save(target: Target, bookmark: str) -> None:
    if target.folder and bookmark > _saved(target):
        scratch = target.folder / f"{BOOKMARK_FILE}.{os.getpid()}"
        with suppress(OSError):  # a folder that we may only read still serves queries
            scratch.write_text(bookmark)
            scratch.replace(target.folder / BOOKMARK_FILE)


def _saved(target: Target) -> str:
    with suppress(OSError, ValueError, geolayer.InvalidInput):
        if target.folder and bookmark_ts(bookmark := (target.folder / BOOKMARK_FILE).read_text()):
            return bookmark
    return ""
