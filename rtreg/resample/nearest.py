"""Nearest-voxel resampling.

It is done in one step, since rounding after each of four shears could miss by a whole voxel.
"""

import numpy as np

from rtreg.geometry.grid import Floats, Volume
from rtreg.resample.jit import VOID, array, kernel


@kernel(VOID, array("float32", 3, "A"), array("float32", 3, "A", written=True), array("float64", 2))
def pick_nearest(source: Volume, out: Volume, m: Floats) -> None:
    """out(v) = the source's voxel nearest to m·v, or zero outside the source."""
    ni, nj, nk = source.shape
    for k in range(out.shape[2]):
        for j in range(out.shape[1]):
            x0 = m[0, 1] * j + m[0, 2] * k + m[0, 3] + 0.5
            y0 = m[1, 1] * j + m[1, 2] * k + m[1, 3] + 0.5
            z0 = m[2, 1] * j + m[2, 2] * k + m[2, 3] + 0.5
            for i in range(out.shape[0]):
                x, y, z = x0 + m[0, 0] * i, y0 + m[1, 0] * i, z0 + m[2, 0] * i
                inside = 0 <= x < ni and 0 <= y < nj and 0 <= z < nk
                out[i, j, k] = source[np.uintp(x), np.uintp(y), np.uintp(z)] if inside else 0
