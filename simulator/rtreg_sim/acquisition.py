"""Scan a head that has already moved: a slice profile across the plane, a k-space cut within it."""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rtreg_sim.common import Floats, Image
from rtreg_sim.scan import Scan

if TYPE_CHECKING:
    from rtreg_sim.sampler import Head

Signal = NDArray[np.complex64]

_FINE_STEP_MM = 1.0


class Scanner:
    def __init__(self, scan: Scan, affine: Floats) -> None:
        self._shape = scan.shape
        self._affine = affine
        rows, columns = (_fine_points(scan.shape[axis], scan.voxel_mm[axis]) for axis in (0, 1))
        self._fine_size = rows, columns
        offsets, self._profile = _slice_profile(scan.voxel_mm[2])

        # Fine points tile the field of view, which starts half a voxel before voxel 0's centre.
        steps = np.array(scan.shape[:2]) / self._fine_size
        self._fine_to_voxel = np.diag([*steps, offsets[1] - offsets[0], 1])
        self._fine_to_voxel[:3, 3] = [*(steps - 1) / 2, offsets[0]]

    def acquire(
        self, head: "Head", motion: Floats, activation: float = 0, unsaturated: float = 0
    ) -> Signal:
        """The complex image, free of noise, of a head that is at `motion[k]` during slice k."""
        signal = np.empty(self._shape, dtype=np.complex64)
        for k, matrix in enumerate(motion):
            to_voxel = self._fine_to_voxel.copy()
            to_voxel[2, 3] += k
            to_world = np.linalg.inv(matrix) @ self._affine @ to_voxel
            plane = head.excite(to_world, self._fine_size, self._profile, activation, unsaturated)
            signal[:, :, k] = self._cut(self._cut(plane, axis=1), axis=0)
        return signal

    def _cut(self, plane: Image | Signal, axis: int) -> Signal:
        """Keep the lines of k-space that the scanner reads, and reconstruct at voxel centres."""
        size, first_point = self._shape[axis], self._fine_to_voxel[axis, 3]
        lines = fft.ifftshift(np.arange(size) - size // 2)
        to_centres = np.exp(-2j * np.pi * lines * first_point / size).astype(np.complex64)
        kept = fft.fft(plane, axis=axis, norm="forward").take(lines, axis=axis)
        kept *= np.expand_dims(to_centres, 1 - axis)
        return np.asarray(fft.ifft(kept, axis=axis, norm="forward"), dtype=np.complex64)


def _fine_points(voxels: int, voxel_mm: float) -> int:
    return fft.next_fast_len(max(voxels, math.ceil(voxels * voxel_mm / _FINE_STEP_MM)))


def _slice_profile(thickness_mm: float) -> tuple[Floats, Floats]:
    """Offsets from a slice's middle, in slices, and their weights.

    The profile is flat over the middle half, at half height on the slice's faces, and reaches a
    quarter of the way into each neighbour.
    """
    taps_per_slice = max(2, math.ceil(thickness_mm / _FINE_STEP_MM))
    reach = math.ceil(0.75 * taps_per_slice) - 1
    offsets = np.arange(-reach, reach + 1) / taps_per_slice
    weights = np.cos(np.pi * np.maximum(np.abs(offsets) - 0.25, 0)) ** 2
    return offsets, weights / weights.sum()
