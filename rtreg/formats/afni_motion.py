"""3dvolreg's six numbers: roll, pitch and yaw in degrees, then dS, dL and dP in mm.

They are the correction, not the motion. They turn about the middle of the grid, and AFNI takes
each voxel axis to lie along its nearest anatomical one, however oblique the grid is.
"""

import numpy as np
from nibabel.orientations import io_orientation
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from rtreg.geometry.grid import Floats, Grid
from rtreg.geometry.rigid import invert


def from_afni(numbers: ArrayLike, grid: Grid) -> Floats:
    """H, from one row of a -1Dfile."""
    roll, pitch, yaw, superior, left, posterior = np.asarray(numbers, dtype=np.float64)
    correction = np.eye(4)
    correction[:3, :3] = Rotation.from_euler("zxy", [roll, -pitch, -yaw], degrees=True).as_matrix()
    correction[:3, 3] = -left, -posterior, superior
    frame = _frame(grid)
    return frame @ invert(correction) @ invert(frame)


def to_afni(matrix: Floats, grid: Grid) -> Floats:
    """One row of a -1Dfile, from H."""
    frame = _frame(grid)
    correction = invert(frame) @ invert(matrix) @ frame
    turn = Rotation.from_matrix(correction[:3, :3])
    about_z, about_x, about_y = turn.as_euler("zxy", degrees=True)
    x, y, z = correction[:3, 3]
    # Adding zero turns -0.0 into 0.0.
    return np.array([about_z, -about_x, -about_y, z, -x, -y], np.float64) + 0.0


def _frame(grid: Grid) -> Floats:
    """Takes AFNI's untilted RAS mm, measured from the middle of the grid, to the world."""
    frame = np.eye(4)
    for axis, (world, sign) in enumerate(io_orientation(grid.affine)):
        frame[:3, int(world)] = sign * grid.affine[:3, axis] / grid.voxel_mm[axis]
    frame[:3, 3] = grid.centre
    return frame
