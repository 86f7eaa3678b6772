"""Opens the server's listening sockets."""

import errno
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import zmq

from rtreg.errors import InputError

_MAX_FRAME_BYTES = 2**28  # the largest volume allowed, as complex64


@contextmanager
def listening(endpoint: str) -> Iterator["zmq.Socket[bytes]"]:
    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.router_mandatory = True  # a reply that cannot be sent is an error, not dropped
        router.router_handover = True
        router.ipv6 = "[" in endpoint
        router.maxmsgsize = _MAX_FRAME_BYTES
        router.rcvhwm = 32
        router.linger = 500
        # A pulled cable sends no goodbye.
        router.tcp_keepalive, router.tcp_keepalive_idle, router.tcp_keepalive_intvl = 1, 10, 5
        try:
            router.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise InputError(
                    f"{endpoint} is in use; stop what uses it, or give another --ingest"
                ) from None
            raise InputError(
                f"cannot listen on {endpoint!r} ({zmq.strerror(error.errno or 0)}); "
                "give --ingest as tcp://ADDRESS:PORT"
            ) from None
        yield router


def listen_tcp(host: str, port: int, host_flag: str, port_flag: str) -> socket.socket:
    """The flags are those that an error tells the user to change."""
    if not host:
        raise InputError(f"the host is empty; give {host_flag} an address, such as 127.0.0.1")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use; stop what uses it, or give another {port_flag}"
            ) from None
        raise InputError(
            f"cannot listen on {host}:{port} ({error}); check {host_flag} and {port_flag}"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
