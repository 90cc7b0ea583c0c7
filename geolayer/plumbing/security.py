"""Certificates and tokens, as a process or a client uses them. `geolayer certs` makes the files."""

from __future__ import annotations

import hashlib
import ipaddress
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, Literal

import msgspec

from geolayer.errors import AccessDenied, InvalidInput

Role = Literal["read", "write", "admin"]
ROLES: Final[tuple[Role, ...]] = ("read", "write", "admin")  # each includes those before it

CA_FILE: Final = "ca.pem"
TOKEN_HASHES_FILE: Final = "token-hashes.json"
COORDINATOR_NAME: Final = "_coordinator"  # no DC's name begins with "_"


@dataclass(frozen=True)
class Credentials:
    """What a caller presents. With no `ca_pem` the connection is plain text."""

    ca_pem: bytes | None = None
    token: str | None = field(default=None, repr=False)
    certificate_pem: bytes | None = None
    key_pem: bytes | None = field(default=None, repr=False)

    @classmethod
    def of_client(cls, ca_file: str | Path | None = None, token: str | None = None) -> Credentials:
        """From the arguments, or else GEOLAYER_CA and GEOLAYER_TOKEN."""
        ca_file = ca_file or os.environ.get("GEOLAYER_CA")
        token = (token or os.environ.get("GEOLAYER_TOKEN", "")).strip() or None
        if token and not (token.isascii() and token.isprintable()):
            raise InvalidInput("the token has characters that no token has. Copy it again from its file.")
        return cls(_read(Path(ca_file)) if ca_file else None, token)


@dataclass(frozen=True)
class Security:
    """A node's or the coordinator's own certificate, and the tokens that it accepts."""

    credentials: Credentials = Credentials()
    role_by_token_hash: dict[str, Role] | None = None
    certificate_and_key_files: tuple[Path, Path] | None = None  # the ssl module reads only files

    @classmethod
    def load(cls, folder: Path | None, name: str) -> Security:
        """`name` is a DC or `COORDINATOR_NAME`. With no folder, everything is open."""
        if folder is None:
            return cls()
        ca, certificate, key = (_read(folder / file) for file in (CA_FILE, f"{name}.pem", f"{name}.key"))
        try:
            roles = msgspec.json.decode(_read(folder / TOKEN_HASHES_FILE), type=dict[str, Role])
        except msgspec.DecodeError as error:
            raise InvalidInput(f"{folder / TOKEN_HASHES_FILE}: {error}.") from None
        return cls(
            Credentials(ca, None, certificate, key), roles, (folder / f"{name}.pem", folder / f"{name}.key")
        )

    @property
    def enabled(self) -> bool:
        return self.role_by_token_hash is not None

    def authorize(self, token: str | None, needed: Role) -> None:
        if self.role_by_token_hash is None:
            return
        role = self.role_by_token_hash.get(token_hash(token or ""))
        if role is None:
            raise AccessDenied(
                "the token is missing or unknown. Pass one of the cluster's, or set GEOLAYER_TOKEN."
            )
        if ROLES.index(role) < ROLES.index(needed):
            raise AccessDenied(f"this call needs the role {needed!r}, and the token has {role!r}.")

    def check_bind(self, address: str, allow_insecure: bool) -> None:
        if not (self.enabled or allow_insecure or is_loopback(address)):
            raise InvalidInput(
                f"{address} is open to other machines, and there is no TLS or token. "
                "Run `geolayer certs` and pass --security, or accept the risk with --allow-insecure."
            )


def token_hash(token: str) -> str:
    """Tokens are 256 random bits, so a plain hash is enough to keep them off the servers' disks."""
    return hashlib.sha256(token.encode()).hexdigest()


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise InvalidInput(f"{address!r} is not an address. Write HOST:PORT, as in 127.0.0.1:7401.")
    return host.strip("[]"), int(port)


def is_loopback(address: str) -> bool:
    host, _ = split_address(address)
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InvalidInput(
            f"cannot read {path}: {error.strerror}. `geolayer certs` makes this file."
        ) from None
