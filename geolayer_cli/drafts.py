"""Output files that appear whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from geolayer.errors import InvalidInput


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """A file that becomes `path` when the block succeeds. It is made first, so a bad path fails at once."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    final = path.resolve()
    draft = final.with_name(f".{final.name}.{os.getpid()}.part")
    try:
        draft.touch()
        yield draft
        draft.replace(final)
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror or error}. Choose another place.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
