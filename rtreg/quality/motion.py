"""The record of one volume."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from rtreg.geometry.grid import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Motion:
    """Where the head was in one volume.

    If `status` is "failed", nothing was measured: `matrix`, the six parameters and `fd_mm` are
    None, and `reason` says why. A volume before the steady state is "unsteady": it has no `fd_mm`,
    and a pose only if one could be fitted.
    """

    index: int
    status: str
    matrix: Floats | None = None
    """H, 4×4: takes a point of the head in the reference to where it is now, in RAS mm."""
    x_mm: float | None = None
    y_mm: float | None = None
    z_mm: float | None = None
    rx_deg: float | None = None
    ry_deg: float | None = None
    rz_deg: float | None = None
    fd_mm: float | None = None
    """Framewise displacement from the last volume that was "ok"; 0 for the first."""
    quality: float | None = None
    """How well the aligned volume's edges match the reference's, from 0 to 1."""
    reason: str | None = None


def to_fields(motion: Motion) -> dict[str, Any]:
    """The record as JSON and msgpack carry it."""
    return vars(motion) | {"matrix": None if motion.matrix is None else motion.matrix.tolist()}


def from_fields(values: dict[str, Any]) -> Motion:
    """Read a record, passing over the fields that a later version may have added."""
    known = {field.name: values[field.name] for field in fields(Motion) if field.name in values}
    if known.get("matrix") is not None:
        known["matrix"] = np.array(known["matrix"])
    return Motion(**known)
