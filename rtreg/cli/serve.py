from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtreg.cli import common, measuring
from rtreg.cli.common import DEFAULT_DATA_DIR, Clip, DataDir, Ingest, Interp, Method, Port, Threads
from rtreg.ingest.wire import DEFAULT_ENDPOINT
from rtreg.register.settings import Settings

if TYPE_CHECKING:
    from rtreg.live.hub import Hub
    from rtreg.server import Adapter

DEFAULT_PORT = 8470
_PORTS = {"min": 0, "max": 65535}
_folder = partial(common.option, common.FILES_PANEL)
_network = partial(common.option, "AFNI and MRD")


def serve(
    data_dir: DataDir = DEFAULT_DATA_DIR,
    host: Annotated[str, typer.Option(help="The dashboard's address.")] = "127.0.0.1",
    port: Port = DEFAULT_PORT,
    ingest: Ingest = DEFAULT_ENDPOINT,
    allow_anyone_on_network: Annotated[
        bool,
        typer.Option(
            "--allow-anyone-on-network",
            help="Permit addresses other than loopback, with no password or encryption.",
        ),
    ] = False,
    motion_only: Annotated[
        bool, typer.Option("--motion-only", help="Delete a run's images once it is over.")
    ] = False,
    keep_days: Annotated[
        float | None, typer.Option(metavar="N", min=0, max=36500, help="Delete older runs.")
    ] = None,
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
    watch: Annotated[list[Path] | None, _folder("DIR", "A scanner's export; repeatable.")] = None,
    watch_existing: Annotated[
        bool, _folder(None, "Also take the files that are there already.", "--watch-existing")
    ] = False,
    poll_s: Annotated[float, _folder("S", "How often to look.", min=0.005, max=60)] = 0.05,
    settle_s: Annotated[
        float, _folder("S", "Take a file once it has been unchanged this long.", min=0, max=60)
    ] = 0.0,
    accept_moco: common.AcceptMoco = False,
    par_type: common.ParType = None,
    tr_s: Annotated[
        float | None, _folder("S", "The TR of a scan that states none.", min=0.01, max=3600)
    ] = None,
    afni: Annotated[bool, _network(None, "Take AFNI's real-time stream.", "--afni")] = False,
    afni_port: Annotated[
        int | None, _network("N", "Its control port, in place of 7961 and 7954.", **_PORTS)
    ] = None,
    afni_port_offset: Annotated[
        int | None, _network("P", "The sender's -np or AFNI_PORT_OFFSET.", min=1024, max=65500)
    ] = None,
    afni_motion: Annotated[
        str | None, _network("HOST[:PORT]", "Send the motion to an AFNI receiver.")
    ] = None,
    mrd: Annotated[bool, _network(None, "Take MRD (ISMRMRD) images.", "--mrd")] = False,
    mrd_port: Annotated[int, _network("N", "Their port.", **_PORTS)] = 9002,
    scanner_host: Annotated[str, _network("ADDRESS", "Where both listen.")] = "127.0.0.1",
) -> None:
    """Register scanners' volumes as they arrive, and show the motion live."""
    from rtreg.live.setup import Setup
    from rtreg.server import require_private, run_server

    def adapters(hub: "Hub") -> "Iterator[Adapter]":
        if afni_motion is not None:
            from rtreg.ingest.afni.motion import MotionOutput

            yield MotionOutput(hub, afni_motion)
        for folder in watch or ():
            from rtreg.formats.dicom.options import Reading
            from rtreg.ingest.folder.watch import FolderWatch

            reading = Reading(accept_moco=accept_moco, par_type=par_type, tr_s=tr_s)
            yield FolderWatch(hub, folder, reading, poll_s, settle_s, watch_existing)
        if afni:
            from rtreg.ingest.afni.server import AfniIngest

            yield AfniIngest(hub, scanner_host, afni_port, afni_port_offset)
        if mrd:
            from rtreg.ingest.mrd.server import MrdIngest

            yield MrdIngest(hub, scanner_host, mrd_port, tr_s)

    require_private(scanner_host, allow_anyone_on_network)
    setup = Setup(
        Settings(method, interp, clip, threads, fd_radius_mm, measuring.parse_band(breathing_bpm)),
        measuring.parse_limits(limit),
        dummy_volumes,
        measuring.read_design(events, trial_type, blocks_s),
        measuring.read_labels(labels),
        motion_only,
        keep_days,
    )
    run_server(
        data_dir,
        host,
        port,
        ingest,
        setup,
        allow_network=allow_anyone_on_network,
        on_ready=greet,
        adapters=adapters,
    )


def greet(dashboard: str, endpoint: str) -> None:
    print(f"Dashboard: {dashboard}\nSend volumes to: {endpoint}\nCtrl-C stops it.", flush=True)
