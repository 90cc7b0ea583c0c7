"""A relay in a thread, and plain sockets to talk through it."""

import asyncio
import dataclasses
import socket
import threading
from contextlib import contextmanager

from msgspec.structs import replace

from geolayer.plumbing.security import split_address
from geolayer_cli.local_cluster.ports import free_addresses
from geolayer_wan.links import LinkChange, Links
from geolayer_wan.relay import Relay

PATIENCE_S = 30


class RelayedNetwork:
    def __init__(self, topology, peer_host):
        addresses = free_addresses(2 * len(topology))
        self.proxy = dict(zip(topology.names, addresses, strict=False))
        self.peer = {
            dc: address.replace("127.0.0.1", peer_host)
            for dc, address in zip(topology.names, addresses[len(topology) :], strict=True)
        }
        dcs = tuple(replace(dc, peer_address=self.peer[dc.name]) for dc in topology.dcs)
        self.topology = dataclasses.replace(topology, dcs=dcs)
        self.links = Links.of_topology(topology)
        self.relay, self.loop = Relay(self.topology), asyncio.new_event_loop()
        self.sockets, self.listeners, self.failures = [], {}, []
        self.loop.set_exception_handler(lambda _, context: self.failures.append(context))

    def run(self, function, *arguments):
        async def call():
            function(*arguments)

        asyncio.run_coroutine_threadsafe(call(), self.loop).result()

    def change(self, *dcs, **settings):
        self.links = self.links.changed(LinkChange(dcs, **settings), self.topology)
        self.run(self.relay.set_links, self.links)

    def listen(self, dc, host="127.0.0.1"):
        self.listeners[dc] = self._keep(socket.create_server((host, split_address(self.peer[dc])[1])))
        return self.listeners[dc]

    def request(self, source, text):
        near = self._keep(socket.create_connection(split_address(self.proxy[source])))
        near.sendall(text)
        return near

    def dial(self, source, address):
        return self.request(source, f"CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n\r\n".encode())

    def connect(self, source, target):
        """Both ends of a new connection."""
        listener = self.listeners.get(target) or self.listen(target)
        near = self.dial(source, self.peer[target])
        assert status(near) == 200
        return near, self._keep(listener.accept()[0])

    def _keep(self, opened):
        opened.settimeout(PATIENCE_S)
        self.sockets.append(opened)
        return opened


def status(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += (byte := connection.recv(1))
        assert byte, head
    return int(head.split()[1])


@contextmanager
def relayed_network(topology, peer_host="127.0.0.1"):
    network = RelayedNetwork(topology, peer_host)
    network.loop.run_until_complete(network.relay.listen(network.proxy))
    thread = threading.Thread(target=network.loop.run_forever, daemon=True)
    thread.start()
    try:
        yield network
    finally:
        for opened in network.sockets:
            opened.close()
        network.run(network.relay.close)
        asyncio.run_coroutine_threadsafe(asyncio.sleep(0.02), network.loop).result()
        network.loop.call_soon_threadsafe(network.loop.stop)
        thread.join()
        network.loop.close()
    assert not network.failures
