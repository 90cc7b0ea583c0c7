"""Bounds on what a Bolt client can make a node hold or wait for. docs/bolt.md lists them for users."""

from typing import Final

CONNECTIONS_MAX: Final = 1024  # each has a thread
REFUSALS_MAX: Final = 32  # further connections that stay long enough to be told why they are refused

LOGIN_BYTES_MAX: Final = 64 << 10  # of a message from a client that has not logged in
MESSAGE_BYTES_MAX: Final = 64 << 20  # as over gRPC
LARGE_MESSAGE_BYTES: Final = 1 << 20
LARGE_MESSAGES_MAX: Final = 64  # arriving at once, over all connections
READ_AHEAD_BYTES_MAX: Final = 256 << 10  # searched for a RESET while a statement runs
VALUES_MAX: Final = 4_000_000  # in one message: a byte on the wire can be 64 in memory
NESTING_MAX: Final = 104  # the engine's 100 levels, inside a message's own
ROW_BYTES_MAX: Final = 64 << 20
OPEN_RESULTS_MAX: Final = 256  # of one transaction

LOGIN_S_MAX: Final = 10.0  # from connecting: TLS, the handshake and the credentials together
STALL_S_MAX: Final = 60.0  # in the middle of a message, either way
RESULT_IDLE_S_MAX: Final = 300.0  # between two PULLs
IDLE_S_MAX: Final = 7200.0  # drivers retire a connection after an hour
KEEP_ALIVE_S: Final = 5.0
SILENCE_S_MAX: Final = 30  # after which drivers are told to give a node up
