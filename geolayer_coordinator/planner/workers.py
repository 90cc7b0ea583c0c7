"""Where independent subproblems run: in this process, or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Final, TypeVar

from geolayer.errors import InvalidInput, Unavailable

T = TypeVar("T")

_CONNECT_WAIT_S: Final = 20
_WORKER_WAIT_S: Final = 20


@dataclass(frozen=True)
class Workers:
    client: Any = None  # a distributed.Client

    def map(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """`function(*task)` for each task, in order. It must be deterministic, wherever it runs."""
        if self.client is None:
            return (function(*task) for task in tasks)
        futures = [
            self.client.submit(function, *self.client.scatter(list(task), hash=False), pure=False)
            for task in tasks
        ]
        return (future.result() for future in futures)


@contextmanager
def open_workers(dask_scheduler: str) -> Iterator[Workers]:
    """The workers of the scheduler at that address, or this process if it is empty."""
    if not dask_scheduler:
        yield Workers()
        return
    try:
        from distributed import Client
    except ImportError:
        raise InvalidInput("planning on Dask needs an extra: pip install 'geolayer[dask]'.") from None
    try:
        client = Client(dask_scheduler, timeout=_CONNECT_WAIT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Unavailable(f"no Dask scheduler answers at {dask_scheduler}: {error}.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_S)
        except TimeoutError:
            raise Unavailable(f"the Dask scheduler at {dask_scheduler} has no workers. Start one.") from None
        yield Workers(client)
