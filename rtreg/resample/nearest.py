"""Nearest-voxel resampling.

It is done in one step, since rounding after each of four shears could miss by a whole voxel.
"""

import numpy as np

from rtreg.geometry.grid import Floats, Pixels, Shape, Volume
from rtreg.resample.jit import VOID, address, array, helper, kernel
from rtreg.resample.simd import load_one, prefetch, store_one

# Positions are integers with 32 bits of fraction. Cut to these, a run of voxels cannot overflow.
_FAR, _LONGEST_STEP = 1e9, 1e6
_RUN, _BAND = 256, 8  # a band of runs goes through all planes, so that what it reads stays cached
# More than a run's rounding adds up to, so that every tie goes to the higher voxel.
_HALF = 0.5 + 2.0**-23
_AHEAD = 2  # planes of the output. Asking for their voxels early is three times as fast

_Fixed = tuple[int, int, int]


@helper
def _fixed(x: float, most: float) -> int:
    return int(min(max(x, -most), most) * 2.0**32)


@helper
def _inside(start: _Fixed, step: _Fixed, n: int, shape: tuple[int, ...]) -> bool:
    return (
        (0 <= (start[0] + n * step[0]) >> 32 < shape[0])
        & (0 <= (start[1] + n * step[1]) >> 32 < shape[1])
        & (0 <= (start[2] + n * step[2]) >> 32 < shape[2])
    )


@kernel(VOID, array("float32", 3, "A"), array("float32", 3, "A", written=True), array("float64", 2))
def pick_nearest(source: Volume, out: Volume, m: Floats) -> None:
    """out(v) = the source's voxel nearest to m·v, or zero outside the source."""
    (si, sj, sk), (ni, nj, nk) = source.strides, out.shape
    step = (
        _fixed(m[0, 0], _LONGEST_STEP),
        _fixed(m[1, 0], _LONGEST_STEP),
        _fixed(m[2, 0], _LONGEST_STEP),
    )
    ahead = 0
    for axis in range(3):
        ahead += (_fixed(_AHEAD * m[axis, 2] + 0.5, _LONGEST_STEP) >> 32) * source.strides[axis]
    for top in range(0, nj, _BAND):
        for left in range(0, ni, _RUN):
            for k in range(nk):
                for j in range(top, min(top + _BAND, nj)):
                    start = (
                        _fixed(m[0, 0] * left + m[0, 1] * j + m[0, 2] * k + m[0, 3] + _HALF, _FAR),
                        _fixed(m[1, 0] * left + m[1, 1] * j + m[1, 2] * k + m[1, 3] + _HALF, _FAR),
                        _fixed(m[2, 0] * left + m[2, 1] * j + m[2, 2] * k + m[2, 3] + _HALF, _FAR),
                    )
                    to = address(out) + left * out.strides[0]
                    to += j * out.strides[1] + k * out.strides[2]
                    # Between two voxels that are inside, all are.
                    first, stop = 0, min(_RUN, ni - left)
                    while first < stop and not _inside(start, step, first, source.shape):
                        store_one(to + first * out.strides[0], 0)
                        first += 1
                    while first < stop and not _inside(start, step, stop - 1, source.shape):
                        stop -= 1
                        store_one(to + stop * out.strides[0], 0)
                    for n in range(first, stop):
                        at = address(source) + ((start[0] + n * step[0]) >> 32) * si
                        at += ((start[1] + n * step[1]) >> 32) * sj
                        at += ((start[2] + n * step[2]) >> 32) * sk
                        store_one(to + n * out.strides[0], load_one(at))
                        prefetch(at + ahead)


def pick(pixels: Pixels, matrix: Floats, shape: Shape) -> Pixels:
    """As `pick_nearest`, unchanged in type and value: the kernel copies 32 bits at a time."""
    size = pixels.itemsize
    unit = np.dtype(f"u{min(size, 4)}")
    words = np.ascontiguousarray(pixels.T)[..., None].view(unit).astype(np.uint32, copy=False)
    picked = np.empty((*shape[::-1], words.shape[3]), np.uint32)
    for source, out in zip(words.T, picked.T, strict=True):
        pick_nearest(source.view(np.float32), out.view(np.float32), matrix)
    return picked.astype(unit, copy=False).view(pixels.dtype)[..., 0].T
