"""Opens the native protocol's socket."""

import errno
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
