"""A Gaussian blur that also thins the grid."""

import math

import numpy as np

from rtreg.geometry.grid import Floats, Shape, Volume
from rtreg.resample.jit import INT, VOID, address, array, kernel
from rtreg.resample.memory import new_volume
from rtreg.resample.polynomial import BEFORE, shear_rows
from rtreg.resample.simd import LANES, fma, load, splat, store
from rtreg.resample.team import Team

# By step. An axis that is thinned needs more blur, or the voxels left out are lost to the fit.
SIGMA_VOXELS = {1: 0.7, 2: 0.85}


class Blur:
    """Blurs volumes of one shape, and keeps every `steps`-th voxel (1 or 2) along each axis.

    The voxels kept lie evenly about the centre, so a mirrored volume gives the mirrored result.
    """

    def __init__(self, shape: Shape, steps: Shape, team: Team) -> None:
        self._steps, self._team = steps, team
        counts = [math.ceil(size / step) for size, step in zip(shape, steps, strict=True)]
        first = (np.array(shape) - 1 - (np.array(counts) - 1) * steps) / 2
        self.to_source: Floats = np.diag([*steps, 1.0])
        """Takes an index of the result to an index of the source."""
        self.to_source[:3, 3] = first
        # Six taps, from two voxels before; the sixth has no mirror image when one is central.
        distances = np.arange(-2, 4) - first[:, None]
        sigma = np.array([[SIGMA_VOXELS[step]] for step in steps])
        weights = np.exp(-0.5 * (distances / sigma) ** 2) * (distances < 3)
        self._weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        # Along i, the shear kernel does the work, with weights that ignore the shift.
        self._row_taps = np.zeros((8, LANES), np.float32)
        self._row_taps[0, BEFORE - 2 : BEFORE + 4] = self._weights[0]
        self._after_j = new_volume((shape[0], counts[1], shape[2]))
        self._after_k = new_volume((shape[0], counts[1], counts[2]))
        self._after_i = new_volume((shape[0], counts[1], counts[2]))
        self.result = self._after_i[:: steps[0]]

    def __call__(self, volume: Volume) -> Volume:
        """Blur a volume that was made by `new_volume`. The result is overwritten next time."""

        def along_j(first: int, stop: int) -> None:
            _blur_columns(volume, self._after_j, self._weights[1], self._steps[1], first, stop)

        def along_k_and_i(first: int, stop: int) -> None:
            source, middle = self._after_j.swapaxes(1, 2), self._after_k.swapaxes(1, 2)
            _blur_columns(source, middle, self._weights[2], self._steps[2], first, stop)
            out = self._after_i.swapaxes(1, 2)
            shear_rows(middle, out, self._row_taps, 0, 0, 0, True, -math.inf, math.inf, first, stop)

        self._team.share(along_j, volume.shape[2], volume.size // 2)
        self._team.share(along_k_and_i, self._after_k.shape[1], self._after_j.size)
        return self.result


@kernel(
    VOID,
    array("float32", 3, "A"),
    array("float32", 3, "A", written=True),
    array("float32", 1),
    *[INT] * 3,
)
def _blur_columns(
    source: Volume, out: Volume, weights: Volume, step: int, first: int, stop: int
) -> None:
    """Six taps along axis 1. Both volumes' rows must be padded to whole vectors."""
    w0, w1, w2 = splat(weights[0]), splat(weights[1]), splat(weights[2])
    w3, w4, w5 = splat(weights[3]), splat(weights[4]), splat(weights[5])
    last, stride = source.shape[1] - 1, source.strides[1]
    for k in range(first, stop):
        plane = address(source) + k * source.strides[2]
        for j in range(out.shape[1]):
            at = j * step
            r0, r1 = plane + max(at - 2, 0) * stride, plane + max(at - 1, 0) * stride
            r2, r3 = plane + at * stride, plane + min(at + 1, last) * stride
            r4, r5 = plane + min(at + 2, last) * stride, plane + min(at + 3, last) * stride
            to = address(out) + j * out.strides[1] + k * out.strides[2]
            for n in range(0, 4 * out.shape[0], 4 * LANES):
                near = fma(w2, load(r2 + n), fma(w1, load(r1 + n), w0 * load(r0 + n)))
                far = fma(w3, load(r3 + n), fma(w4, load(r4 + n), w5 * load(r5 + n)))
                store(to + n, near + far)
