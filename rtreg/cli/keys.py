"""`rtreg keys`: the credentials that a server on the network needs."""

from pathlib import Path
from typing import Annotated

import typer

from rtreg.errors import InputError


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="What `serve --keys` is given.")],
    name: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST", help="A name or address that browsers will use; repeatable."),
    ] = None,
    client: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Add a sender's key; repeatable.")
    ] = None,
) -> None:
    """Make the token, the TLS certificate and the senders' keys. What exists is kept."""
    from rtreg.access.keys import load_keys
    from rtreg.access.making import make_keys

    try:
        for path, purpose in make_keys(folder, name or (), client or ()):
            print(f"{path}: {purpose}")
    except OSError as error:
        raise InputError(f"cannot write in {folder} ({error.strerror}); give another") from None
    print(f"The keys are complete, and good until {load_keys(folder).expires:%Y-%m-%d}.")
