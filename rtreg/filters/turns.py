"""One signed angle for each pose, for a regression that has room for only one."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from rtreg.geometry.grid import Floats


@dataclass(frozen=True, eq=False)
class Turns:
    angles_deg: Floats
    """About the axis, from the mean pose. NaN where there was no pose."""
    axis: Floats
    """The direction in the world about which the poses vary most."""
    share: float
    """Of the variance of the turns about all axes, what lies about this one."""


def main_turns(rotations: Floats) -> Turns:
    """From 3×3 matrices indexed [volume, slice], of which some but not all may be NaN.

    Neither the reference's pose nor the grid's tilt matters. For turns within any one plane, the
    axis is its normal.
    """
    known = np.isfinite(rotations).all(axis=(2, 3))
    found = Rotation.from_matrix(rotations[known])
    vectors = (found * found.mean().inv()).as_rotvec(degrees=True)
    variances, axes = np.linalg.eigh(vectors.T @ vectors)
    axis = axes[:, -1] * np.sign(axes[np.abs(axes[:, -1]).argmax(), -1])
    angles_deg = np.full(known.shape, np.nan)
    angles_deg[known] = vectors @ axis
    return Turns(angles_deg, axis, float(variances[-1] / (variances.sum() or 1)))
