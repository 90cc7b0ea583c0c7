"""A Bolt client that sends whatever it is told to."""

import socket
from typing import NamedTuple

from geolayer.plumbing.admission import Admission
from geolayer.plumbing.security import split_address
from geolayer_node.bolt import framing
from geolayer_node.bolt import messages as kinds
from geolayer_node.bolt.packstream import Packer, Unpacker

ALL = (kinds.PULL, {"n": -1})


class Structure(NamedTuple):
    tag: int
    fields: list


def packed(tag, *fields):
    return bytes(Packer(tuple).message(tag, *fields))


def framed(*messages):
    """Each is a tag and fields, or bytes."""
    out = bytearray()
    for message in messages:
        framing.add_chunks(out, message if isinstance(message, bytes) else packed(*message))
    return bytes(out)


def handshake(major, minor, span=0):
    return framing.MAGIC + bytes((0, span, minor, major)) + bytes(12)


def run(text, parameters=None, **extra):
    return kinds.RUN, text, parameters or {}, extra


def login(version, **hello):
    return [(kinds.HELLO, hello)] if version < (5, 1) else [(kinds.HELLO, {}), (kinds.LOGON, hello)]


class Wire:
    def __init__(self, address, version=(5, 4), hello=None, tls=None):
        """With no `version` it only connects, and with `hello=False` it does not log in."""
        self.socket = socket.create_connection(split_address(address), 120)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost")
        self._inbox = framing.Inbox(Admission(1))
        self._inbox.message_bytes_max = 1 << 30
        if version:
            self.socket.sendall(handshake(*version))
            assert self.socket.recv(4) == framing.handshake_reply(version)
        if version and hello is not False:
            self.greeting, *_ = self.succeed(*login(version, **(hello or {})))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(framed(*messages))

    def answer(self):
        """The next summary's tag, and its content with any records before it under "rows"."""
        rows = []
        while True:
            while not self._inbox.messages:
                data = self.socket.recv(1 << 16)
                assert data, "the server closed the connection"
                self._inbox.feed(data)
            tag, fields = Unpacker(Structure).message(self._inbox.take())
            if tag != kinds.RECORD:
                return tag, (fields[0] if fields else {}) | ({"rows": rows} if rows else {})
            rows += fields

    def succeed(self, *messages):
        self.send(*messages)
        answers = [self.answer() for _ in messages]
        assert all(tag == kinds.SUCCESS for tag, _ in answers), answers
        return [content for _, content in answers]

    def fail(self, message):
        self.send(message)
        tag, content = self.answer()
        assert tag == kinds.FAILURE, content
        return f"{content['code']}: {content['message']}"

    def rows(self, text, parameters=None, **extra):
        return self.succeed(run(text, parameters, **extra), ALL)[1].get("rows", [])

    def is_closed(self):
        """Waits for the server's next byte, or its end."""
        try:
            return not self.socket.recv(1)
        except ConnectionError:
            return True
