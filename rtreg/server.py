"""Puts the server together, and takes it apart in order."""

import errno
import gc
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import uvicorn
import zmq

from rtreg.errors import InputError
from rtreg.ingest.listen import listening
from rtreg.live.setup import Setup
from rtreg.store.database import Store
from rtreg.web.guard import is_loopback


def run_server(
    data_dir: Path,
    host: str,
    port: int,
    ingest: str,
    setup: Setup,
    *,
    allow_network: bool,
    on_ready: Callable[[str, str], None],
) -> None:
    """Serve until Ctrl-C or SIGTERM. `on_ready` gets the dashboard's address and the endpoint."""
    scheme, _, address = ingest.partition("://")
    for name in [host, address.rpartition(":")[0]] if scheme == "tcp" else [host]:
        if name and not (allow_network or is_loopback(name)):
            raise InputError(
                f"{name} is open to the network, and rtreg asks nobody for a password; "
                "use 127.0.0.1, or add --allow-anyone-on-network"
            )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A run's thread takes the GIL back after every kernel, and should not wait 5 ms each time.
    sys.setswitchinterval(0.0002)

    with suppress(KeyboardInterrupt), ExitStack() as parts:
        # Ports come first: a clash shows at once, and senders can queue while kernels compile.
        web_socket = parts.enter_context(_listen(host, port))
        router = parts.enter_context(listening(ingest))
        store = parts.enter_context(closing(Store(data_dir)))

        from rtreg.ingest.native import NativeIngest
        from rtreg.live.hub import Hub
        from rtreg.web.app import create_app

        hub = parts.enter_context(closing(Hub(store, setup)))
        endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)
        native = parts.enter_context(closing(NativeIngest(router, hub)))
        config = uvicorn.Config(
            create_app(hub, endpoint, lambda: native.alive, is_loopback(host)),
            log_config=None,
            log_level="warning",
            lifespan="off",
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=2,
        )
        config.load()
        # A full collection of all that was imported would stall a volume for tens of ms.
        gc.freeze()
        name, port = web_socket.getsockname()[:2]
        on_ready(f"http://[{name}]:{port}" if ":" in name else f"http://{name}:{port}", endpoint)
        uvicorn.Server(config).run([web_socket])


def _listen(host: str, port: int) -> socket.socket:
    if not host:
        raise InputError("the host is empty; give --host an address, such as 127.0.0.1")
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"port {port} is in use; stop what uses it, or give another --port"
            ) from None
        raise InputError(
            f"cannot listen on {host}:{port} ({error}); check --host and --port"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
