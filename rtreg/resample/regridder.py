"""Resampling from one grid onto any other, by any affine map."""

import numpy as np
from scipy import fft

from rtreg.errors import InputError
from rtreg.geometry.affine import is_singular
from rtreg.geometry.grid import Floats, Grid, Volume
from rtreg.resample import taps
from rtreg.resample.fourier import MARGIN
from rtreg.resample.nearest import pick_nearest
from rtreg.resample.resampler import NO_LIMITS, Resampler
from rtreg.resample.route import best_route
from rtreg.resample.sweeps import Sweeper
from rtreg.resample.team import Team
from rtreg.resample.view import blank_unseen, seen

_LONGEST_STEP = 1e4  # in source voxels, from one voxel of the output to the next
# No pass may write more than this many times the source and the output, or than a few million.
_ROOM, _LEAST_ROOM = 2, 2_000_000
_THICKENED = taps.BEFORE + 2


class Regridder(Resampler):
    """Four shears where the map is a small rigid one in voxels, and otherwise shears and resizes."""

    def __init__(
        self, source: Grid, onto: Grid, interp: str = "heptic", team: Team | None = None
    ) -> None:
        super().__init__(interp, team)
        self._source, self._onto = source, onto
        self._order = taps.ORDERS.get(interp, 7)
        self._sweeper = Sweeper(self._order, self._team)

    def in_voxels(self, world_matrix: Floats) -> Floats:
        """What `resample` takes, to give each point p the source's value at world_matrix·p."""
        return self._source.inverse @ world_matrix @ self._onto.affine

    def resample(
        self,
        source: Volume,
        matrix: Floats,
        out: Volume,
        *,
        hold: bool = False,
        limits: tuple[float, float] = NO_LIMITS,
    ) -> None:
        """Set out(v) = source(matrix·v).

        Unless the map is rigid, the source keeps the values on its faces for half a voxel or, with
        `hold`, for ever.
        """
        require_usable(matrix)
        if self._interp == "nearest" or (not hold and is_whole(matrix)):
            pick_nearest(source, out, matrix)
        elif self._is_rigid(matrix) or (self._interp == "regridding" and not hold):
            super().resample(source, matrix, out, hold=hold, limits=limits)
        else:
            result = out if out.strides[0] == 4 else np.empty(out.shape, np.float32, order="F")
            self._shear_resize(*self._prepared(source, matrix), result, hold, limits)
            if not hold:
                blank_unseen(result, np.ascontiguousarray(matrix), np.array(source.shape))
            if result is not out:
                out[...] = result

    def _is_rigid(self, matrix: Floats) -> bool:
        """Shears alone keep each voxel's size, and need room along all three axes."""
        sizes = self._source.voxel_mm
        turn = sizes[:, None] * matrix[:3, :3] / sizes
        return bool(
            np.abs(turn @ turn.T - np.eye(3)).max() <= 2e-6
            and np.linalg.det(turn) > 0
            and np.abs(turn.diagonal()).min() > 0.5
            and min(self._source.shape + self._onto.shape) > 1
        )

    def _prepared(self, source: Volume, matrix: Floats) -> tuple[Volume, Floats]:
        matrix = matrix.copy()
        for axis in range(3):
            if source.shape[axis] == 1:
                # Lines that cross a single slice at a slant must find the same at every tap.
                source = np.repeat(source, 2 * _THICKENED + 1, axis)
                matrix[axis, 3] += _THICKENED
            elif self._interp not in taps.ORDERS and not is_whole(matrix[axis]):
                source = _doubled(source, axis)
                matrix[axis] *= 2
        return source if source.strides[0] == 4 else np.asfortranarray(source), matrix

    def _shear_resize(
        self, source: Volume, matrix: Floats, out: Volume, hold: bool, limits: tuple[float, float]
    ) -> None:
        """An output that needs too much room is made in halves. What is unseen may be skipped."""
        room = max(_ROOM * (source.size + out.size), _LEAST_ROOM)
        pending = [(out, matrix)]
        while pending:
            out, matrix = pending.pop()
            if not hold:
                if not (box := seen(matrix, source.shape, out.shape)):
                    continue
                out, matrix = _part(out, matrix, box)
            route = best_route(matrix, source.shape, out.shape, self._order)
            if route.largest <= room or out.size == 1:
                self._sweeper.run(route, source, out, limits)
                continue
            lengths = np.abs(matrix[:3, :3]).max(axis=0) * (np.array(out.shape) - 1)
            axis = int(lengths.argmax())
            for half in slice(0, out.shape[axis] // 2), slice(out.shape[axis] // 2, None):
                box = tuple(half if n == axis else slice(0, None) for n in range(3))
                pending.append(_part(out, matrix, box))


def require_usable(matrix: Floats) -> None:
    """Refuse a map between voxels that no image could be resampled by."""
    if not np.abs(matrix).max() < 1e12 or np.abs(matrix[:3, :3]).max() > _LONGEST_STEP:
        raise InputError("the transform is not finite, or far too large; check its units")
    if is_singular(matrix[:3, :3]):
        raise InputError("the transform is singular, or nearly so; check its scales and units")


def is_whole(matrix: Floats) -> bool:
    """Whether a map takes voxels onto voxels, as nearly as a header's float32 can tell."""
    error = np.abs(matrix - matrix.round())
    return bool(error[..., :3].max() < 1e-6 and error[..., 3].max() < 1e-4)


def _part(out: Volume, matrix: Floats, box: tuple[slice, ...]) -> tuple[Volume, Floats]:
    matrix = matrix.copy()
    matrix[:, 3] = matrix @ [*(span.start for span in box), 1]
    return out[box], matrix


def _doubled(volume: Volume, axis: int) -> Volume:
    """With a sample between each two, by Fourier interpolation. Heptic is exact on the result."""
    lines = np.moveaxis(volume, axis, -1)
    size = lines.shape[-1]
    period = fft.next_fast_len(size + 2 * MARGIN, real=True)
    # A jump from a line's end to its periodic copy would ring all along it.
    blend = np.sin(np.linspace(0, np.pi / 2, period - size, dtype=np.float32)) ** 2
    gap = lines[..., -1:] + (lines[..., :1] - lines[..., -1:]) * blend
    padded = np.concatenate([lines, gap], axis=-1)
    ramp = np.exp(1j * np.pi * fft.rfftfreq(period)).astype(np.complex64)
    both = np.repeat(lines, 2, axis=-1)
    both[..., 1::2] = fft.irfft(fft.rfft(padded) * ramp, period)[..., :size]
    return np.moveaxis(both, -1, axis)
