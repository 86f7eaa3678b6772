"""The list of commands."""

from typing import Annotated

import typer

from rtreg import __version__
from rtreg.cli.batch import batch
from rtreg.cli.convert import convert
from rtreg.cli.coregister import coregister
from rtreg.cli.demo import demo
from rtreg.cli.doctor import doctor
from rtreg.cli.export import export
from rtreg.cli.filter import filter
from rtreg.cli.inspect import inspect
from rtreg.cli.keys import keys
from rtreg.cli.move import move
from rtreg.cli.register import register
from rtreg.cli.regrid import regrid
from rtreg.cli.replay import replay
from rtreg.cli.report import report
from rtreg.cli.runs import runs
from rtreg.cli.serve import serve
from rtreg.cli.simulate import simulate
from rtreg.cli.transform import transform
from rtreg.cli.tshift import tshift
from rtreg.cli.volreg import RAW_ARGUMENTS, volreg

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo,
    serve,
    keys,
    doctor,
    replay,
    register,
    coregister,
    batch,
    move,
    regrid,
    tshift,
    filter,
    inspect,
    convert,
    transform,
    report,
    runs,
    export,
    simulate,
):
    app.command()(command)
app.command(context_settings=RAW_ARGUMENTS)(volreg)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rtreg {__version__}")
        raise typer.Exit


@app.callback()
def rtreg(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Real-time head-motion registration for MRI scanner streams."""
