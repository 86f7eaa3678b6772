from pathlib import Path
from typing import Annotated

import typer

from rtreg.cli.common import Clip, Ingest, Interp, Method, Port, Threads
from rtreg.ingest.wire import DEFAULT_ENDPOINT
from rtreg.register.settings import Settings

DEFAULT_PORT = 8470


def serve(
    data_dir: Annotated[Path, typer.Option(metavar="DIR", help="Where runs are kept.")] = Path(
        "rtreg-data"
    ),
    host: Annotated[str, typer.Option(help="The dashboard's address.")] = "127.0.0.1",
    port: Port = DEFAULT_PORT,
    ingest: Ingest = DEFAULT_ENDPOINT,
    allow_anyone_on_network: Annotated[
        bool,
        typer.Option(
            "--allow-anyone-on-network",
            help="Permit a --host or --ingest other than loopback, with no password or encryption.",
        ),
    ] = False,
    method: Method = Settings.method,
    interp: Interp = Settings.interp,
    clip: Clip = Settings.clip,
    threads: Threads = Settings.threads,
) -> None:
    """Register scanners' volumes as they arrive, and show the motion live."""
    from rtreg.server import run_server

    settings = Settings(method, interp, clip, threads)
    run_server(
        data_dir,
        host,
        port,
        ingest,
        settings,
        allow_network=allow_anyone_on_network,
        on_ready=greet,
    )


def greet(dashboard: str, endpoint: str) -> None:
    print(f"Dashboard: {dashboard}\nSend volumes to: {endpoint}\nCtrl-C stops it.", flush=True)
