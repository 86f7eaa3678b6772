"""The head as a continuous function, and its integral across a slice.

The interpolant is a cubic spline. With a linear one, a shift by part of a voxel moves fine detail
by the wrong amount, which would show as micrometres of error in the truth.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rtreg_sim.anatomy import Anatomy
from rtreg_sim.common import Floats, Image

F = TypeVar("F", bound=Callable[..., Any])

_MARGIN = 4
_NEGLIGIBLE = 1e-5
# The activated region: an ellipsoid, placed from the middle of the brain.
_REGION_OFFSET_MM = np.array([0.0, -62.0, -2.0])
_REGION_RADII_MM = np.array([44.0, 30.0, 30.0])


class Head:
    def __init__(self, anatomy: Anatomy) -> None:
        spline = np.ascontiguousarray(np.pad(anatomy.image, _MARGIN))
        ndimage.spline_filter(spline, order=3, output=spline)
        self._spline = spline
        self._occupied = _occupied(spline)
        self._from_world = np.linalg.inv(anatomy.affine)
        self._from_world[:3, 3] += _MARGIN
        middle = anatomy.centre_mm + _REGION_OFFSET_MM
        self._region_from_world = np.c_[np.eye(3), -middle] / _REGION_RADII_MM[:, None]

    def excite(
        self,
        to_world: Floats,
        size: tuple[int, int],
        profile: Floats,
        activation: float,
        unsaturated: float,
    ) -> Image:
        """The signal of one slice, on a plane of `size` points.

        `to_world` takes (a, b, c, 1) to a point of the unmoved head, for point [a, b] of the
        plane and tap c of `profile`. `activation` is the fraction by which the region brightens.
        `unsaturated` is that by which typical tissue does; brighter tissue gains more, as fluid
        does before the steady state.
        """
        plane = np.zeros(size, dtype=np.float32)
        to_spline, to_region = self._from_world @ to_world, self._region_from_world @ to_world
        _integrate(
            self._spline, self._occupied, to_spline, to_region, profile,
            float(activation), float(unsaturated), plane,
        )  # fmt: skip
        return plane


def _occupied(spline: Image) -> NDArray[np.bool_]:
    """Whether the 4×4×4 block that starts at each index holds any signal."""
    mask = np.abs(spline) > _NEGLIGIBLE
    for step in (1, 2):
        mask = mask[step:] | mask[:-step]
        mask = mask[:, step:] | mask[:, :-step]
        mask = mask[:, :, step:] | mask[:, :, :-step]
    return mask


def _compiled(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, nogil=True, fastmath=True)(function))
    except RuntimeError:  # a read-only install, and no home: there is nowhere to keep a cache
        return cast(F, numba.njit(nogil=True, fastmath=True)(function))


@_compiled
def _weights(fraction: float) -> tuple[np.float32, ...]:
    t, one, sixth = np.float32(fraction), np.float32(1), np.float32(1 / 6)
    s = one - t
    first, last = s * s * s * sixth, t * t * t * sixth
    second = np.float32(2 / 3) - t * t + np.float32(3) * last
    return first, second, one - first - second - last, last


@_compiled
def _place(matrix: Floats, a: int, b: int, c: int) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c + matrix[0, 3],
        matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c + matrix[1, 3],
        matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c + matrix[2, 3],
    )


@_compiled
def _integrate(
    spline: Image,
    occupied: NDArray[np.bool_],
    to_spline: Floats,
    to_region: Floats,
    profile: Floats,
    activation: float,
    unsaturated: float,
    plane: Image,
) -> None:
    nx, ny, nz = occupied.shape
    for a in range(plane.shape[0]):
        for b in range(plane.shape[1]):
            total = 0.0
            for c in range(len(profile)):
                x, y, z = _place(to_spline, a, b, c)
                if not (1 <= x < nx + 1 and 1 <= y < ny + 1 and 1 <= z < nz + 1):
                    continue
                i, j, k = int(x) - 1, int(y) - 1, int(z) - 1
                if not occupied[i, j, k]:
                    continue
                wx, wy, wz = _weights(x - i - 1), _weights(y - j - 1), _weights(z - k - 1)
                value = np.float32(0)
                for p in range(4):
                    for q in range(4):
                        for r in range(4):
                            # Unsigned indices spare numba its check for negative ones.
                            index = np.uint64(i + p), np.uint64(j + q), np.uint64(k + r)
                            value += wx[p] * wy[q] * wz[r] * spline[index]
                gain = 1 + unsaturated * min(float(value), 2.0)
                if activation != 0:
                    u, v, w = _place(to_region, a, b, c)
                    inside = min(max(3 * (1 - u * u - v * v - w * w), 0.0), 1.0)
                    gain *= 1 + activation * inside * inside * (3 - 2 * inside)
                total += profile[c] * gain * float(value)
            plane[a, b] = total
