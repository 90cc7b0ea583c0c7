import asyncio
import inspect
import threading

import pytest

import geolayer
from geolayer_node.sessions.query import Query
from tests.support.inprocess import Nodes


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """Two DCs. Ines is homed in a, and pays Kofi, who is homed in b."""
    with Nodes(tmp_path_factory.mktemp("nodes"), 2, client_calls_max=8, slow_query_ms=500) as running:
        running.connect(0).query("CREATE (:User {name: 'Ines', id: 9007199254740993})")
        running.settle()
        running.connect(1).query("MATCH (i:User) CREATE (i)-[:PAYS {amount: 0}]->(:User {name: 'Kofi'})")
        running.settle()
        (running.folder / "topology.toml").write_text(running.topology.to_toml())
        yield running


class Awaited:
    """Gives the asyncio client and its transactions the blocking ones' calls, so that one test fits both."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def __getattr__(self, name):
        found = getattr(self._inner, name)
        if not inspect.iscoroutinefunction(found):
            return found

        def call(*arguments, **options):
            result = asyncio.run_coroutine_threadsafe(found(*arguments, **options), self._loop).result()
            return Awaited(result, self._loop) if isinstance(result, geolayer.AsyncTransaction) else result

        return call

    def __enter__(self):
        return self

    def __exit__(self, *details):
        return self.__getattr__("__aexit__")(*details)

    def run_transaction(self, work, **options):
        def in_thread(transaction):
            return asyncio.to_thread(work, Awaited(transaction, self._loop))

        return self.__getattr__("run_transaction")(in_thread, **options)


@pytest.fixture(scope="session")
def loop():
    running = asyncio.new_event_loop()
    threading.Thread(target=running.run_forever, daemon=True).start()
    yield running
    running.call_soon_threadsafe(running.stop)


@pytest.fixture(params=["blocking", "asyncio"])
def connect(request, loop):
    """Connects to a node, with each of the two clients in turn."""
    clients = []

    def to(node, **options):
        address = node.client_server.address
        if request.param == "blocking":
            clients.append(geolayer.connect(address, **options))
        else:
            opening = asyncio.run_coroutine_threadsafe(geolayer.connect_async(address, **options), loop)
            clients.append(Awaited(opening.result(), loop))
        return clients[-1]

    yield to
    for client in clients:
        client.close()


class Gate:
    """Holds each statement that has "held" in its text, in the node, until it opens."""

    def __init__(self):
        self.budgets, self.opened = [], threading.Event()


@pytest.fixture
def gate(monkeypatch):
    run_on, gate = Query.run_on, Gate()

    def held(query, graph, budget):
        if "held" in query.text:
            gate.budgets.append(budget)
            gate.opened.wait()
        return run_on(query, graph, budget)

    monkeypatch.setattr(Query, "run_on", held)
    yield gate
    gate.opened.set()
