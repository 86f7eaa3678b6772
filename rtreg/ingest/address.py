"""Reads the address of a program to connect to."""

from urllib.parse import urlsplit

from rtreg.errors import InputError


def host_and_port(text: str, default_port: int) -> tuple[str, int]:
    """From HOST[:PORT]. An IPv6 host stands in brackets."""
    try:
        parts = urlsplit(f"//{text}")
        host, port = parts.hostname, parts.port
        if host and port != 0 and parts.netloc == text.removesuffix("/") and "@" not in text:
            host.encode("idna")  # the resolver would raise on a name that fails this
            return host, port or default_port
    except ValueError:
        pass
    raise InputError(f"{text!r} is not an address; give HOST or HOST:PORT")
