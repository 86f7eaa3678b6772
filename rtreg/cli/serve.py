from typing import Annotated

import typer

from rtreg.cli import measuring
from rtreg.cli.common import DEFAULT_DATA_DIR, Clip, DataDir, Ingest, Interp, Method, Port, Threads
from rtreg.ingest.wire import DEFAULT_ENDPOINT
from rtreg.register.settings import Settings

DEFAULT_PORT = 8470


def serve(
    data_dir: DataDir = DEFAULT_DATA_DIR,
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
    dummy_volumes: measuring.DummyVolumes = None,
    fd_radius_mm: measuring.FdRadius = Settings.fd_radius_mm,
    breathing_bpm: measuring.Breathing = None,
    limit: measuring.Limit = None,
    events: measuring.Events = None,
    trial_type: measuring.TrialTypes = None,
    blocks_s: measuring.Blocks = None,
    labels: measuring.Labels = None,
) -> None:
    """Register scanners' volumes as they arrive, and show the motion live."""
    from rtreg.live.setup import Setup
    from rtreg.server import run_server

    setup = Setup(
        Settings(method, interp, clip, threads, fd_radius_mm, measuring.parse_band(breathing_bpm)),
        measuring.parse_limits(limit),
        dummy_volumes,
        measuring.read_design(events, trial_type, blocks_s),
        measuring.read_labels(labels),
    )
    run_server(
        data_dir,
        host,
        port,
        ingest,
        setup,
        allow_network=allow_anyone_on_network,
        on_ready=greet,
    )


def greet(dashboard: str, endpoint: str) -> None:
    print(f"Dashboard: {dashboard}\nSend volumes to: {endpoint}\nCtrl-C stops it.", flush=True)
