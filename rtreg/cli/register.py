from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from rtreg.cli import common, measuring
from rtreg.errors import InputError
from rtreg.register.settings import Settings


def register(
    source: common.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    reference: common.Reference = None,
    weights: common.Weights = None,
    method: common.Method = Settings.method,
    interp: common.Interp = Settings.interp,
    clip: common.Clip = Settings.clip,
    threads: common.Threads = Settings.threads,
    no_image: Annotated[bool, typer.Option("--no-image", help="Write the motion only.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results.")
    ] = False,
    tr_s: common.Tr = None,
    dummy_volumes: measuring.DummyVolumes = None,
    fd_radius_mm: measuring.FdRadius = Settings.fd_radius_mm,
    breathing_bpm: measuring.Breathing = None,
    limit: measuring.Limit = None,
    events: measuring.Events = None,
    trial_type: measuring.TrialTypes = None,
    blocks_s: measuring.Blocks = None,
    labels: measuring.Labels = None,
    series_number: common.SeriesNumber = None,
    accept_moco: common.AcceptMoco = False,
    par_type: common.ParType = None,
) -> None:
    """Register a recorded run: writes registered.nii, motion.tsv and motion.world.txt."""
    from rtreg.cli.planning import open_series, plan_for, timing
    from rtreg.formats.motion_table import TABLE
    from rtreg.quality.limits import Limits

    band = measuring.parse_band(breathing_bpm)
    settings = Settings(method, interp, clip, threads, fd_radius_mm, band)
    limits = Limits().changed(measuring.parse_limits(limit))
    design = measuring.read_design(events, trial_type, blocks_s)
    files = {"weights": weights, "events": events, "labels": labels}
    if isinstance(chosen := common.parse_reference(reference), Path):
        files["reference"] = chosen
    with closing(open_series(source, series_number, accept_moco, par_type)) as series:
        plan = plan_for(series, reference, weights, dummy_volumes, design, labels)
        from rtreg.offline import register_file

        motions = register_file(
            series,
            timing(series, tr_s)[0],
            out,
            settings,
            plan,
            limits,
            sources={name: path and path.name for name, path in files.items()},
            image=not no_image,
            overwrite=overwrite,
        )
        with closing(motions):
            summary = common.Summary(common.progress(motions, series.count, "Registering"))
    if not summary.measured:
        raise InputError(f"no volume could be registered: {summary}; see {out / TABLE}")
    print(f"{out}: {summary}")
