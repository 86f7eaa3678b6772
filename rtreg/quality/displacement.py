"""Measures of how far the head moved."""

import numpy as np

from rtreg.geometry.grid import Floats


def framewise_displacement(before: Floats, after: Floats, radius_mm: float = 50.0) -> float:
    """Power's FD in mm, between two sets of six parameters: shifts, plus turns as arcs."""
    change = np.abs(after - before)
    turns = np.minimum(change[3:], 360 - change[3:])
    return float(change[:3].sum() + radius_mm * np.radians(turns.sum()))
