"""Nearest-voxel resampling.

It is done in one step, since rounding after each of four shears could miss by a whole voxel.
"""

import numpy as np

from rtreg.geometry.grid import Floats, Pixels, Shape, Volume
from rtreg.resample.jit import VOID, address, array, helper, kernel
from rtreg.resample.simd import load_one, prefetch, store_one

_RUN, _BAND = 256, 16  # a band of rows goes through all planes, so that what it reads stays cached
# More than rounding adds up to, so that every tie goes to the higher voxel.
_HALF = 0.5 + 2.0**-23
_AHEAD = 2  # planes of the output. Asking for their voxels early is twice as fast


@helper
def bytes_ahead(m: Floats, strides: tuple[int, ...]) -> int:
    """From a voxel that is read, to one that a later plane of the output will read."""
    ahead = 0
    for axis in range(3):
        ahead += int(np.floor(_AHEAD * m[axis, 2] + 0.5)) * strides[axis]
    return ahead


@kernel(VOID, array("float32", 3, "A"), array("float32", 3, "A", written=True), array("float64", 2))
def pick_nearest(source: Volume, out: Volume, m: Floats) -> None:
    """out(v) = the source's voxel nearest to m·v, or zero outside the source."""
    (ni, nj, nk), (si, sj, sk) = source.shape, source.strides
    # Addresses are exact as float64, which AVX2 can multiply in vectors, unlike int64.
    places, zero = np.empty(_RUN), np.zeros(1, np.float32)
    dx, dy, dz, ahead = m[0, 0], m[1, 0], m[2, 0], bytes_ahead(m, source.strides)
    for top in range(0, out.shape[1], _BAND):
        for k in range(out.shape[2]):
            for j in range(top, min(top + _BAND, out.shape[1])):
                for left in range(0, out.shape[0], _RUN):
                    count = min(_RUN, out.shape[0] - left)
                    x0 = dx * left + m[0, 1] * j + m[0, 2] * k + m[0, 3] + _HALF
                    y0 = dy * left + m[1, 1] * j + m[1, 2] * k + m[1, 3] + _HALF
                    z0 = dz * left + m[2, 1] * j + m[2, 2] * k + m[2, 3] + _HALF
                    # Kept apart from the fetching, this loop is compiled to vector instructions.
                    for n in range(count):
                        steps = np.float64(np.int32(n))
                        x, y, z = x0 + steps * dx, y0 + steps * dy, z0 + steps * dz
                        inside = (x >= 0) & (x < ni) & (y >= 0) & (y < nj) & (z >= 0) & (z < nk)
                        at = np.floor(x) * si + np.floor(y) * sj + np.floor(z) * sk
                        places[n] = address(source) + at if inside else float(address(zero))
                    to = address(out) + j * out.strides[1] + k * out.strides[2]
                    for n in range(count):
                        store_one(to + (left + n) * out.strides[0], load_one(int(places[n])))
                        prefetch(int(places[n]) + ahead)


def pick(pixels: Pixels, matrix: Floats, shape: Shape) -> Pixels:
    """As `pick_nearest`, unchanged in type and value: the kernel copies 32 bits at a time."""
    size = pixels.itemsize
    unit = np.dtype(f"u{min(size, 4)}")
    words = np.ascontiguousarray(pixels.T)[..., None].view(unit).astype(np.uint32, copy=False)
    picked = np.empty((*shape[::-1], words.shape[3]), np.uint32)
    for source, out in zip(words.T, picked.T, strict=True):
        pick_nearest(source.view(np.float32), out.view(np.float32), matrix)
    return picked.astype(unit, copy=False).view(pixels.dtype)[..., 0].T
