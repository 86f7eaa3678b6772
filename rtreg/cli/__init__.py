"""The `rtreg` command. Each subcommand imports what is slow only when it runs."""

import logging
import os
import sys


def main() -> None:
    # Our matrices are tiny, and BLAS's idle threads would spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    import typer

    from rtreg.cli.app import app
    from rtreg.errors import InputError, ServerError

    logging.basicConfig(format="rtreg: %(message)s")
    logging.getLogger("rtreg").setLevel(logging.INFO)
    logging.getLogger("nibabel").disabled = logging.getLogger("nibabel.global").disabled = True
    try:
        sys.exit(app(sys.argv[1:] or ["--help"], prog_name="rtreg", standalone_mode=False))
    except typer.TyperException as error:
        print(f"rtreg: {error.format_message().rstrip('.')}; see --help", file=sys.stderr)
        sys.exit(2)
    except (InputError, ServerError) as error:
        print(f"rtreg: {error}", file=sys.stderr)
        sys.exit(1)
