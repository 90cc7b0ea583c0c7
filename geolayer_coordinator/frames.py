"""The coordinator's files: a line with the file's kind and format, then frames with checksums."""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Final

from geolayer.errors import StorageError

_FRAME_HEAD: Final = struct.Struct("<II")  # length, CRC-32


@dataclass(frozen=True)
class FrameFile:
    path: Path
    kind: str
    format: int

    def read(self) -> list[bytes]:
        """The frames before the first that is cut short or damaged."""
        with self._reporting("read"):
            first_line, _, data = self.path.read_bytes().partition(b"\n")
        found = first_line.removeprefix(f"geolayer {self.kind} ".encode())
        if found == first_line or not found.isdigit() or len(found) > 9:
            return []
        if int(found) > self.format:
            raise StorageError(
                f"{self.path} has format {int(found)}, and this version reads {self.format}. "
                "Upgrade GeoLayer."
            )
        return list(_whole_frames(data))

    def replace(self, frames: Iterable[bytes]) -> None:
        """Durable on return. A crash leaves either the old file or the new one."""
        draft = self.path.with_name(f"{self.path.name}.new")
        with self._reporting("write"):
            with draft.open("wb") as file:
                file.write(f"geolayer {self.kind} {self.format}\n".encode())
                file.writelines(map(_framed, frames))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def append(self, frame: bytes) -> None:
        """Survives the process's crash, though perhaps not the machine's."""
        with self._reporting("write"), self.path.open("ab") as file:
            file.write(_framed(frame))

    @contextmanager
    def _reporting(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StorageError(f"cannot {action} {self.path}: {error.strerror}. Check its disk.") from None


def _framed(frame: bytes) -> bytes:
    return _FRAME_HEAD.pack(len(frame), zlib.crc32(frame)) + frame


def _whole_frames(data: bytes) -> Iterator[bytes]:
    position = 0
    while position + _FRAME_HEAD.size <= len(data):
        length, checksum = _FRAME_HEAD.unpack_from(data, position)
        position += _FRAME_HEAD.size + length
        frame = data[position - length : position]
        if not frame or position > len(data) or zlib.crc32(frame) != checksum:
            return
        yield frame
