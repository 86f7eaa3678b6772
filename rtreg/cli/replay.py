import logging
import math
import warnings
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from rtreg.cli import common
from rtreg.errors import InputError
from rtreg.ingest.wire import DEFAULT_ENDPOINT, DTYPES
from rtreg.register.settings import require_volume

_LONGEST_TR_S = 100.0  # beyond this, a file surely means milliseconds

log = logging.getLogger(__name__)


def _fault(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Delivery faults")


def replay(
    source: common.Input,
    to: Annotated[str, typer.Option(metavar="ENDPOINT", help="The server.")] = DEFAULT_ENDPOINT,
    shm: Annotated[bool, typer.Option("--shm", help="Send through shared memory.")] = False,
    slices: Annotated[bool, typer.Option("--slices", help="Send slice by slice.")] = False,
    speed: Annotated[
        str, typer.Option(metavar="N|max", help="N times as fast as it was scanned, or flat out.")
    ] = "1",
    tr_s: Annotated[float | None, typer.Option(help="The TR, in place of the file's.")] = None,
    name: Annotated[str | None, typer.Option(help="The run's name on the dashboard.")] = None,
    reference: common.Reference = "0",
    weights: common.Weights = None,
    jitter_s: Annotated[float, _fault("S", "Delay each message by up to this long.")] = 0.0,
    burst: Annotated[int, _fault("N", "Hold back N volumes at a time, then send them.")] = 1,
    lose: Annotated[float, _fault("P", "The chance that a message is never sent.")] = 0.0,
    repeat: Annotated[float, _fault("P", "The chance that a message is sent twice.")] = 0.0,
    reorder: Annotated[float, _fault("P", "The chance that a message is overtaken.")] = 0.0,
    seed: Annotated[int, _fault("N", "Chooses where the faults fall.")] = 0,
) -> None:
    """Send a recorded run as a scanner would."""
    from rtreg.client import Client
    from rtreg.formats.nifti import NiftiReader, read_companion
    from rtreg.formats.sidecar import read_timing
    from rtreg_sim.delivery import Faults
    from rtreg_sim.replay import play

    pace = _parse_speed(speed)
    faults = Faults(jitter_s, burst, lose, repeat, reorder, seed)
    warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
    with closing(NiftiReader(source)) as series:
        stated_tr_s, slice_times_s = read_timing(source)
        if tr_s is None:
            tr_s = stated_tr_s or series.tr_s
            if tr_s is None or tr_s > _LONGEST_TR_S:
                raise InputError(f"{source} states no TR that can be in seconds; give --tr-s")
        elif slice_times_s and (scanned_tr_s := stated_tr_s or series.tr_s):
            slice_times_s = [time * tr_s / scanned_tr_s for time in slice_times_s]
        grid, chosen = series.grid, common.parse_reference(reference)
        if isinstance(chosen, int):
            require_volume(chosen, series.count)
        wide = "complex64" if series.dtype.kind == "c" else "float32"
        with Client(
            to,
            shape=grid.shape,
            affine=grid.affine,
            tr_s=tr_s,
            dtype=series.dtype if series.dtype.name in DTYPES else wide,
            slice_times_s=slice_times_s,
            name=source.name[:200] if name is None else name,
            reference=read_companion(chosen, grid) if isinstance(chosen, Path) else chosen,
            weights=read_companion(weights, grid) if weights else None,
            shm=shm,
        ) as client:
            evenly = [tr_s * k / grid.shape[2] for k in range(grid.shape[2])]
            times = (slice_times_s or evenly) if slices else None
            sent = play(client, series.read, series.count, tr_s, times, pace, faults)
            for _ in common.progress(sent, series.count, "Sending"):
                pass
    print(f"run {client.run_id}: {common.Summary(map(client.motion, range(series.count)))}")


def _parse_speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"{text!r} is not a speed; give a number above 0, or max")
    return speed
