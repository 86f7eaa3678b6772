"""Which voxels of an output see the source. Its view ends half a voxel past its outer centres."""

import numpy as np

from rtreg.geometry.grid import Floats, Shape, Volume
from rtreg.resample.jit import VOID, array, helper, kernel
from rtreg.resample.plan import Ints

# A voxel on the very edge of the view is inside it, however its position was rounded.
_SLACK = 1e-6


def seen(matrix: Floats, source: Shape, out: Shape) -> tuple[slice, ...] | None:
    """A box of the output that holds every voxel in view. None if there can be no such voxel."""
    sizes = np.array(source)
    low, high = _bounds(matrix, np.zeros(3), np.array(out) - 1.0)
    if (high < -1).any() or (low > sizes).any():
        return None
    low, high = _bounds(np.linalg.inv(matrix), np.full(3, -0.51), sizes - 0.49)
    first, stop = np.maximum(np.ceil(low), 0), np.minimum(np.floor(high) + 1, out)
    if (first >= stop).any():
        return None
    return tuple(slice(int(a), int(b)) for a, b in zip(first, stop, strict=True))


def _bounds(matrix: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    middle = matrix[:3, :3] @ (low + high) / 2 + matrix[:3, 3]
    half = np.abs(matrix[:3, :3]) @ (high - low) / 2
    return middle - half, middle + half


@helper
def _narrow(first: float, last: float, start: float, step: float, size: int) -> tuple[float, float]:
    """To the i for which start + step·i is in view along one axis."""
    low, high = -0.5 - _SLACK - start, size - 0.5 + _SLACK - start
    if step == 0:
        return first, last if low <= 0 <= high else -1.0
    return max(first, min(low / step, high / step)), min(last, max(low / step, high / step))


@kernel(VOID, array("float32", 3, "A", written=True), array("float64", 2), array("intp", 1))
def blank_unseen(out: Volume, m: Floats, source: Ints) -> None:
    """Zero each voxel v for which m·v lies outside a source of that shape."""
    width = out.shape[0]
    for k in range(out.shape[2]):
        for j in range(out.shape[1]):
            first, last = 0.0, width - 1.0
            for n in range(3):
                start = m[n, 1] * j + m[n, 2] * k + m[n, 3]
                first, last = _narrow(first, last, start, m[n, 0], source[n])
            if first > last:
                first, last = 0.0, -1.0
            for i in range(int(np.ceil(first))):
                out[np.uintp(i), j, k] = 0
            for i in range(int(np.floor(last)) + 1, width):
                out[np.uintp(i), j, k] = 0
