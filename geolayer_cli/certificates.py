"""Makes the folder of certificates and tokens that geolayer/plumbing/security.py loads."""

from __future__ import annotations

import datetime as dt
import ipaddress
import json
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Final

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from geolayer.cluster.topology import Topology
from geolayer.errors import InvalidInput
from geolayer.plumbing.security import (
    CA_FILE,
    COORDINATOR_NAME,
    ROLES,
    TOKEN_HASHES_FILE,
    split_address,
    token_hash,
)
from geolayer_wan.links import EMULATOR_NAME

DEFAULT_DAYS: Final = 825
_LOOPBACK: Final = ("localhost", "127.0.0.1", "::1")
_HOST_NAME: Final = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?", re.IGNORECASE | re.ASCII)
_CLOCK_SKEW: Final = dt.timedelta(days=1)

Key = ec.EllipticCurvePrivateKey


def make_security_folder(
    folder: Path, topology: Topology, extra_hosts: Sequence[str] = (), days: int = DEFAULT_DAYS
) -> None:
    """The folder appears whole or not at all. The CA's key is not kept, so no one can sign for it later."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InvalidInput(
            f"{folder} exists and is not an empty folder. New certificates would lock out whoever has the "
            "old ones: choose another folder, or remove this one first."
        )
    files = _certificate_files(_hosts_by_name(topology, extra_hosts), days) | _token_files()
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix=f".{folder.name}-", dir=folder.parent))  # for its owner alone
    try:
        for name, content in files.items():
            mode = 0o644 if name.endswith(".pem") else 0o600
            with open(os.open(draft / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        draft.replace(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _hosts_by_name(topology: Topology, extra_hosts: Sequence[str]) -> dict[str, list[str]]:
    addresses_by_name = {
        COORDINATOR_NAME: [topology.coordinator.address, topology.coordinator.published_address],
        EMULATOR_NAME: [],
    }
    for dc in topology.dcs:
        if f"{dc.name.lower()}.pem" == CA_FILE:
            raise InvalidInput(
                f"the certificate of the DC {dc.name!r} would replace {CA_FILE}. Rename the DC."
            )
        addresses_by_name[dc.name] = list(dc.addresses.values())
    return {
        name: [*(split_address(address)[0] for address in addresses if address), *extra_hosts, *_LOOPBACK]
        for name, addresses in addresses_by_name.items()
    }


def _token_files() -> dict[str, bytes]:
    # In hex, since a token that began with "-" would read as an option.
    token_by_role = {role: secrets.token_hex(32) for role in ROLES}
    role_by_hash = {token_hash(token): role for role, token in token_by_role.items()}
    files = {f"{role}.token": f"{token}\n".encode() for role, token in token_by_role.items()}
    return files | {TOKEN_HASHES_FILE: f"{json.dumps(role_by_hash, indent=1)}\n".encode()}


def _certificate_files(hosts_by_name: dict[str, list[str]], days: int) -> dict[str, bytes]:
    ca_key, ca_name = _new_key(), f"GeoLayer cluster {secrets.token_hex(4)}"

    def signed(builder: x509.CertificateBuilder) -> bytes:
        now = dt.datetime.now(dt.UTC)
        authority = x509.AuthorityKeyIdentifier.from_issuer_public_key(ca_key.public_key())
        certificate = (
            builder.issuer_name(_name(ca_name))
            .not_valid_before(now - _CLOCK_SKEW)
            .not_valid_after(now + dt.timedelta(days=days))
            .add_extension(authority, critical=False)
            .sign(ca_key, hashes.SHA256())
        )
        return certificate.public_bytes(serialization.Encoding.PEM)

    files = {CA_FILE: signed(_draft(ca_name, ca_key, is_ca=True))}
    for name, hosts in hosts_by_name.items():
        key = _new_key()
        both_ends = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH])
        files[f"{name}.pem"] = signed(
            _draft(name, key, is_ca=False)
            .add_extension(both_ends, critical=False)
            .add_extension(_alternative_names(hosts), critical=False)
        )
        files[f"{name}.key"] = key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    return files


def _draft(name: str, key: Key, is_ca: bool) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=not is_ca,
        key_cert_sign=is_ca,
        crl_sign=is_ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(_name(name))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .add_extension(x509.BasicConstraints(ca=is_ca, path_length=0 if is_ca else None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    )


def _alternative_names(hosts: Iterable[str]) -> x509.SubjectAlternativeName:
    names: list[x509.GeneralName] = []
    for host in dict.fromkeys(hosts):
        try:
            names.append(x509.IPAddress(ipaddress.ip_address(host)))
        except ValueError:
            if not _HOST_NAME.fullmatch(host):
                raise InvalidInput(
                    f"{host!r} is not a host name or an IP address. Write it in ASCII, with no port."
                ) from None
            names.append(x509.DNSName(host.removesuffix(".")))
    return x509.SubjectAlternativeName(names)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _new_key() -> Key:
    return ec.generate_private_key(ec.SECP256R1())
