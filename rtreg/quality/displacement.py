"""Measures of how far the head moved."""

import math

import numpy as np

from rtreg.geometry.grid import Floats


def framewise_displacement(before: Floats, after: Floats, radius_mm: float = 50.0) -> float:
    """Power's FD in mm, between two sets of six parameters: shifts, plus turns as arcs."""
    change = np.abs(after - before).tolist()
    turns = sum(min(turn, 360 - turn) for turn in change[3:])
    return float(sum(change[:3]) + radius_mm * math.radians(turns))
