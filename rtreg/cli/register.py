from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from rtreg.cli import common
from rtreg.errors import InputError
from rtreg.register.settings import Settings


def register(
    source: common.Input,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    reference: common.Reference = "0",
    weights: common.Weights = None,
    method: common.Method = Settings.method,
    interp: common.Interp = Settings.interp,
    clip: common.Clip = Settings.clip,
    threads: common.Threads = Settings.threads,
    no_image: Annotated[bool, typer.Option("--no-image", help="Write the motion only.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace earlier results.")
    ] = False,
) -> None:
    """Register a recorded run: writes registered.nii, motion.tsv and motion.world.txt."""
    from rtreg.formats.nifti import NiftiReader

    settings = Settings(method, interp, clip, threads)
    with closing(NiftiReader(source)) as series:
        from rtreg.offline import TABLE, register_file

        motions = register_file(
            series,
            out,
            settings,
            reference=common.parse_reference(reference),
            weights=weights,
            image=not no_image,
            overwrite=overwrite,
        )
        with closing(motions):
            summary = common.Summary(common.progress(motions, series.count, "Registering"))
    if not summary.measured:
        raise InputError(f"no volume could be registered: {summary}; see {out / TABLE}")
    print(f"{out}: {summary}")
