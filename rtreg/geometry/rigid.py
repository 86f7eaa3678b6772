"""Rigid motion, as a matrix and as six parameters.

Motion is H, the 4×4 matrix that takes a point of the head in the reference volume to where it is
in the current volume, in RAS millimetres. Its six parameters are the shift of a centre along x, y
and z in mm, then right-handed turns about that centre in degrees, with R = Rz·Ry·Rx.

The formulas are written out because scipy's Rotation costs more per call than a small volume's
fit can spare, and the client would have to import it. The tests hold them equal to scipy's.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from rtreg.errors import InputError
from rtreg.geometry.grid import Floats, as_matrix

PARAMETERS = ("x_mm", "y_mm", "z_mm", "rx_deg", "ry_deg", "rz_deg")


def to_matrix(parameters: ArrayLike, centre: Floats) -> Floats:
    """H, from six parameters and the centre of rotation."""
    values = np.asarray(parameters, dtype=np.float64).tolist()
    a, b, c = map(math.radians, values[3:])
    sa, sb, sc = math.sin(a), math.sin(b), math.sin(c)
    ca, cb, cc = math.cos(a), math.cos(b), math.cos(c)
    rows = [
        [cc * cb, cc * sb * sa - sc * ca, cc * sb * ca + sc * sa],
        [sc * cb, sc * sb * sa + cc * ca, sc * sb * ca - cc * sa],
        [-sb, cb * sa, cb * ca],
    ]
    x, y, z = point = centre.tolist()
    for axis, row in enumerate(rows):
        row.append(point[axis] + values[axis] - (row[0] * x + row[1] * y + row[2] * z))
    return np.array([*rows, [0.0, 0.0, 0.0, 1.0]])


def to_parameters(matrix: Floats, centre: Floats) -> Floats:
    """The six parameters of H about a centre. At ry = ±90°, rz is taken as zero."""
    r, (x, y, z) = matrix.tolist(), centre.tolist()
    cos_y = math.hypot(r[0][0], r[1][0])
    if cos_y > 1e-8:
        about_x, about_z = math.atan2(r[2][1], r[2][2]), math.atan2(r[1][0], r[0][0])
    else:
        about_x, about_z = math.atan2(-r[1][2], r[1][1]), 0.0
    turns = map(math.degrees, (about_x, math.atan2(-r[2][0], cos_y), about_z))
    shifts = [
        a * x + b * y + c * z + d - at for (a, b, c, d), at in zip(r, (x, y, z), strict=False)
    ]
    # Adding zero turns -0.0 into 0.0, which reads better in a table.
    return np.array([*shifts, *turns], np.float64) + 0.0


def invert(matrix: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrix), dtype=np.float64)


def is_rotation(matrix: Floats) -> bool:
    """And a shift, to within the rounding that `as_rigid` removes."""
    scales = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(np.abs(scales - 1).max() <= 1e-4 and np.linalg.det(matrix[:3, :3]) > 0)


def as_rigid(values: ArrayLike) -> Floats:
    """Check that a caller's matrix is rigid, and remove the rounding that a text file leaves."""
    matrix = as_matrix(values, "the matrix")
    if not is_rotation(matrix):
        raise InputError("the matrix scales, skews or mirrors; give a rotation and a shift only")
    left, _, right = np.linalg.svd(matrix[:3, :3])
    matrix[:3, :3] = left @ right
    return matrix
