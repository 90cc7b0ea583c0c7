"""Where a site's kernels run: in the node's process, or on the Dask cluster that its operator names."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, Final, Protocol, TypeVar

import numpy as np

from geolayer.errors import Error, InvalidInput, Unavailable
from geolayer_node.analytics.kernels import Block
from geolayer_node.analytics.partition import Matrix

T = TypeVar("T")

# Never a client's choice: Dask unpickles what its scheduler sends, so whoever names it can run code here.
SCHEDULER_VARIABLE: Final = "GEOLAYER_DASK_SCHEDULER"
_CONNECT_TIMEOUT_S: Final = 10
_POLL_S: Final = 0.5


class Workers(Protocol):
    dask_workers: int

    def load(self, matrix: Matrix) -> None:
        """Split `matrix` into the blocks that `run` works on."""

    def run(self, kernel: Callable[..., T], *arguments: Any) -> list[T]:
        """`kernel(block, *arguments)` for each block, from the first row to the last."""


class InProcess:
    dask_workers = 0

    def __init__(self, check: Callable[[], None]) -> None:
        self._check = check

    def load(self, matrix: Matrix) -> None:
        self._block = Block(0, matrix)

    def run(self, kernel: Callable[..., T], *arguments: Any) -> list[T]:
        self._check()
        return [kernel(self._block, *arguments)]


class OnDask:
    """Blocks stay on the workers; only vectors travel for each step."""

    def __init__(self, client: Any, check: Callable[[], None]) -> None:
        self._client, self._check = client, check
        threads_by_worker = client.nthreads()
        self.dask_workers, self._block_count = len(threads_by_worker), sum(threads_by_worker.values())

    def load(self, matrix: Matrix) -> None:
        cuts = np.searchsorted(matrix.indptr, np.linspace(0, matrix.nnz, self._block_count + 1)[1:-1])
        bounds = sorted({0, *cuts.tolist(), matrix.shape[0]})
        blocks = [Block(start, matrix[start:stop]) for start, stop in pairwise(bounds)]
        with _dask_failures():
            self._blocks = self._client.scatter(blocks, hash=False, timeout=_CONNECT_TIMEOUT_S)

    def run(self, kernel: Callable[..., T], *arguments: Any) -> list[T]:
        with _dask_failures():
            tasks = [self._client.submit(kernel, block, *arguments, pure=False) for block in self._blocks]
            return [self._result(task) for task in tasks]

    def _result(self, task: Any) -> Any:
        while True:
            self._check()
            with suppress(TimeoutError):
                return task.result(_POLL_S)


@contextmanager
def open_workers(check: Callable[[], None]) -> Iterator[Workers]:
    """`check` raises once the job should stop. Leaving frees all that the workers hold."""
    if not (address := os.environ.get(SCHEDULER_VARIABLE)):
        yield InProcess(check)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInput(
            f"{SCHEDULER_VARIABLE} is set, but Dask is not installed. Run `pip install 'geolayer[dask]'`."
        ) from None
    with _dask_failures():
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    try:
        with _dask_failures():
            client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
            workers = OnDask(client, check)
        yield workers
    finally:
        client.close()


@contextmanager
def _dask_failures() -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except Exception as error:  # Dask has no base class for its own
        raise Unavailable(
            f"the Dask cluster at {os.environ.get(SCHEDULER_VARIABLE)} failed ({type(error).__name__}: "
            f"{error}). Check that its workers are up and have geolayer, or unset {SCHEDULER_VARIABLE}."
        ) from error
