"""Makes whatever a folder of keys lacks. Nothing that is there is replaced."""

import os
import re
import secrets
import socket
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import zmq
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from rtreg.access.addresses import numeric
from rtreg.access.curve import keys_text, read_keys
from rtreg.access.keys import CERTIFICATE, CLIENTS, SERVER_KEY, TLS_KEY, TOKEN, read_certificate
from rtreg.errors import InputError

_FIRST_CLIENT = "scanner"
_VALID = timedelta(days=820)  # Apple's systems refuse a certificate of more than 825
_HOST_NAME = re.compile(r"(?=.{1,253}$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*")
_CLIENT_NAME = re.compile(r"\w[\w.-]{0,63}", re.ASCII)


def make_keys(
    folder: Path, names: Sequence[str], clients: Sequence[str]
) -> Iterator[tuple[Path, str]]:
    """Yields each file as it is made, and what it is for."""
    names = [str(numeric(name) or name.lower()) for name in names]
    _check(folder, names, clients)
    if not (clients or (folder / CLIENTS).exists()):
        clients = [_FIRST_CLIENT]
    for each in (folder, folder / CLIENTS):
        each.mkdir(0o700, parents=True, exist_ok=True)
    if not (folder / TOKEN).exists():
        token = f"{secrets.token_urlsafe(32)}\n".encode()
        yield _write(folder / TOKEN, token), "the token, for the login page and the API"
    if not (folder / CERTIFICATE).exists():
        own = [name for name in [socket.gethostname().lower()] if _HOST_NAME.fullmatch(name)]
        names = list(dict.fromkeys([*names, *own, "localhost", "127.0.0.1", "::1"]))
        certificate, key = _certificate(names)
        yield _write(folder / TLS_KEY, key), "the certificate's secret key"
        yield _write(folder / CERTIFICATE, certificate), f"the certificate of {', '.join(names)}"
    if not (folder / SERVER_KEY).exists():
        public, secret = zmq.curve_keypair()
        text = keys_text(public_key=public, secret_key=secret)
        yield _write(folder / SERVER_KEY, text), "the server's key for the native protocol"
    (server,) = read_keys(folder / SERVER_KEY, "public_key")
    for client in dict.fromkeys(clients):
        public, secret = zmq.curve_keypair()
        text = keys_text(public_key=public, secret_key=secret, server_key=server)
        yield _write(folder / CLIENTS / f"{client}.key", text), "move this to the sender's machine"
        text = keys_text(public_key=public)
        yield _write(folder / CLIENTS / f"{client}.pub", text), "delete this to shut the sender out"


def _check(folder: Path, names: Sequence[str], clients: Sequence[str]) -> None:
    for name in names:
        if not (numeric(name) or _HOST_NAME.fullmatch(name)):
            raise InputError(f"{name!r} is not a host; give --name one such as mri.example.org")
    for client in clients:
        if not _CLIENT_NAME.fullmatch(client):
            raise InputError(f"{client!r} cannot name a client; use letters, digits and hyphens")
        for path in (folder / CLIENTS / f"{client}.{end}" for end in ("pub", "key")):
            if path.exists():
                raise InputError(f"{path} exists; delete it, or give another --client")
    if (folder / CERTIFICATE).exists() or (folder / TLS_KEY).exists():
        known, _ = read_certificate(folder)
        if missing := [name for name in names if name not in known]:
            raise InputError(
                f"the certificate does not name {missing[0]}; "
                f"to make a new one, first delete {CERTIFICATE} and {TLS_KEY} in {folder}"
            )


def _write(path: Path, content: bytes) -> Path:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(content)
    return path


def _certificate(names: Sequence[str]) -> tuple[bytes, bytes]:
    """Self-signed, and no authority: to trust it is to trust these names and no others."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"rtreg {names[0]}"[:64])])
    known_as = [x509.IPAddress(ip) if (ip := numeric(n)) else x509.DNSName(n) for n in names]
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # a scanner room's clocks are seldom set
        .not_valid_after(now + _VALID)
        .add_extension(x509.SubjectAlternativeName(known_as), False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    return certificate.public_bytes(pem), secret
