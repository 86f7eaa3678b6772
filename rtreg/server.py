"""Puts the server together, and takes it apart in order."""

import gc
import signal
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import uvicorn
import zmq

from rtreg.errors import InputError
from rtreg.ingest.listen import listen_tcp, listening
from rtreg.live.setup import Setup
from rtreg.store.database import Store
from rtreg.web.guard import is_loopback

if TYPE_CHECKING:
    from rtreg.live.hub import Hub


class Adapter(Protocol):
    """It starts its own threads when it is made."""

    @property
    def alive(self) -> bool: ...

    def close(self) -> None:
        """Stop, and end its runs as interrupted."""


def require_private(host: str, allow_network: bool) -> None:
    if host and not (allow_network or is_loopback(host)):
        raise InputError(
            f"{host} is open to the network, and rtreg asks nobody for a password; "
            "use 127.0.0.1, or add --allow-anyone-on-network"
        )


def run_server(
    data_dir: Path,
    host: str,
    port: int,
    ingest: str,
    setup: Setup,
    *,
    allow_network: bool,
    on_ready: Callable[[str, str], None],
    adapters: Callable[["Hub"], Iterable[Adapter]] = lambda hub: (),
) -> None:
    """Serve until Ctrl-C or SIGTERM. `on_ready` gets the dashboard's address and the endpoint."""
    scheme, _, address = ingest.partition("://")
    for name in [host, address.rpartition(":")[0]] if scheme == "tcp" else [host]:
        require_private(name, allow_network)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A run's thread takes the GIL back after every kernel, and should not wait 5 ms each time.
    sys.setswitchinterval(0.0002)

    with suppress(KeyboardInterrupt), ExitStack() as parts:
        # Ports come first: a clash shows at once, and senders can queue while kernels compile.
        web_socket = parts.enter_context(listen_tcp(host, port, "--host", "--port"))
        router = parts.enter_context(listening(ingest))
        store = parts.enter_context(closing(Store(data_dir)))

        from rtreg.ingest.native import NativeIngest
        from rtreg.live.hub import Hub
        from rtreg.web.app import create_app

        hub = parts.enter_context(closing(Hub(store, setup)))
        endpoint = router.getsockopt_string(zmq.LAST_ENDPOINT)
        running: list[Adapter] = [hub, parts.enter_context(closing(NativeIngest(router, hub)))]
        running += (parts.enter_context(closing(adapter)) for adapter in adapters(hub))
        config = uvicorn.Config(
            create_app(hub, endpoint, lambda: all(a.alive for a in running), is_loopback(host)),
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
