"""Background processes that any later command can find, by their pid files.

A process inherits a lock on its pid file, which the kernel frees when it ends. A pid counts only while
its file is locked, so a number that has passed to another process is never signalled.
"""

from __future__ import annotations

import fcntl
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Final

from geolayer.errors import Unavailable

STOP_GRACE_S: Final = 20.0
LOG_BYTES_MAX: Final = 32 << 20  # a longer log is set aside at the next start
_POLL_S: Final = 0.02

# The child writes its own pid, so that it is on record even if its parent dies at once.
_RECORD_AND_RUN: Final = 'echo $$ >"$0" && exec "$@"'
# Reading fails when the pipe closes unwritten, which is when the owner has died.
_RUN_UNLESS_DISMISSED: Final = 'read dismissed || exec "$@"'

# Many processes share few cores, and a BLAS pool in each would spin against the others.
_ONE_THREAD: Final = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def python_module(*arguments: object) -> list[str]:
    """-P keeps files in the current folder from standing in for the package's."""
    return [sys.executable, "-P", "-m", *map(str, arguments)]


class Processes:
    def __init__(self, folder: Path) -> None:
        self._run_folder, self._log_folder = folder / "run", folder / "logs"
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._log_start_bytes: dict[str, int] = {}

    def log_file(self, name: str) -> Path:
        return self._log_folder / f"{name}.log"

    def last_words(self, name: str) -> str:
        """The last line that a process started by this object wrote."""
        with self.log_file(name).open("rb") as log:
            log.seek(max(self._log_start_bytes.get(name, 0), os.fstat(log.fileno()).st_size - 2000))
            lines = log.read().decode(errors="replace").strip().splitlines()
        return lines[-1].removeprefix("error: ") if lines else "it wrote nothing."

    def pid(self, name: str) -> int | None:
        """None unless the process is running."""
        deadline_s = time.monotonic() + STOP_GRACE_S
        with suppress(FileNotFoundError), self._pid_file(name).open() as file:
            while _is_locked(file.fileno()):
                file.seek(0)
                if (text := file.read()).endswith("\n"):
                    return int(text)
                if time.monotonic() > deadline_s:
                    raise Unavailable(f"{self._pid_file(name)} is in use but empty. End its process by hand.")
                time.sleep(_POLL_S)  # it is about to write it
        return None

    def known(self) -> list[str]:
        return sorted(file.stem for file in self._run_folder.glob("*.pid"))

    def running(self) -> list[str]:
        return [name for name in self.known() if self.pid(name)]

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Keeps two commands from starting or stopping the same cluster at once."""
        folder = self._run_folder.parent
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)

    def spawn(self, name: str, command: Sequence[str]) -> None:
        self._reap(name)
        self._run_folder.mkdir(exist_ok=True)
        self._log_folder.mkdir(exist_ok=True)
        log_file, pid_file = self.log_file(name), self._pid_file(name)
        if log_file.exists() and log_file.stat().st_size > LOG_BYTES_MAX:
            log_file.replace(log_file.with_suffix(".log.1"))
        # gRPC would bypass the relay for the hosts in no_proxy, unless no_grpc_proxy is set.
        environment = os.environ | dict.fromkeys(_ONE_THREAD, "1") | {"no_grpc_proxy": ""}
        with pid_file.open("w") as lock, log_file.open("ab") as log:
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._log_start_bytes[name] = log.tell()
            self._children[name] = subprocess.Popen(
                ["/bin/sh", "-c", _RECORD_AND_RUN, str(pid_file), *command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment,
                pass_fds=[lock.fileno()],
                start_new_session=True,
            )

    def send_signal(self, name: str, number: signal.Signals) -> None:
        if pid := self.pid(name):
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def stop(self, names: Iterable[str]) -> list[str]:
        """Ask the processes to end, and kill those that do not. Returns the latter."""
        names = list(names)
        try:
            for name in names:
                self.send_signal(name, signal.SIGTERM)
                self.send_signal(name, signal.SIGCONT)
            return self._still_running(names)
        finally:  # also at a second Ctrl-C
            self.kill(names)

    def kill(self, names: Sequence[str]) -> None:
        for name in names:
            self.send_signal(name, signal.SIGKILL)
        if stuck := self._still_running(names):
            raise Unavailable(
                f"{', '.join(stuck)} did not end when killed. Check the disk and the kernel's log."
            )
        for name in names:
            self._reap(name)

    def _still_running(self, names: Sequence[str]) -> list[str]:
        deadline_s = time.monotonic() + STOP_GRACE_S
        while (left := [name for name in names if self.pid(name)]) and time.monotonic() < deadline_s:
            time.sleep(_POLL_S)
        return left

    def _reap(self, name: str) -> None:
        if child := self._children.pop(name, None):
            child.wait()

    def _pid_file(self, name: str) -> Path:
        return self._run_folder / f"{name}.pid"


class Watchdog:
    """Runs `command` if this process ends, in whatever way, before it calls `dismiss`."""

    def __init__(self, command: Sequence[str]) -> None:
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _RUN_UNLESS_DISMISSED, "watchdog", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def dismiss(self) -> None:
        self._process.communicate(b"\n")


def _is_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False
