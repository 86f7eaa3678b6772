"""Rigid resampling of a volume, as a chain of shears through reused memory."""

import math

import numpy as np

from rtreg.errors import InputError
from rtreg.geometry.grid import Floats, Volume
from rtreg.resample import fourier, polynomial
from rtreg.resample.memory import Scratch
from rtreg.resample.nearest import pick_nearest
from rtreg.resample.shears import TOLERANCE, Shear, factorise, unflip
from rtreg.resample.team import Team

NO_LIMITS = (-math.inf, math.inf)


class Resampler:
    """Resamples one volume at a time. Each thread needs its own."""

    def __init__(self, interp: str = "heptic", team: Team | None = None) -> None:
        self._interp = interp
        self._team = team or Team()
        self._scratch = Scratch(), Scratch()
        self._reach = polynomial.ORDERS.get(interp, 2 * fourier.MARGIN - 1) // 2 + 1

    def resample(
        self,
        source: Volume,
        matrix: Floats,
        out: Volume,
        *,
        hold: bool = False,
        limits: tuple[float, float] = NO_LIMITS,
    ) -> None:
        """Set out(v) = source(matrix·v), for a matrix of determinant 1 on voxel indices.

        Outside its faces the source is zero or, with `hold` and a polynomial, keeps the values
        that it has on them. The result is cut to `limits`.
        """
        if not (np.abs(matrix).max() < 1e12):
            raise InputError("the transform is not finite, or far too large; check its units")
        for volume in (source, out):
            if volume.shape[0] > 1 and volume.strides[0] != 4:
                raise ValueError("the kernels need volumes that are contiguous along i")
        if self._interp == "nearest":
            pick_nearest(source, out, np.ascontiguousarray(matrix))
            return

        flips, matrix = unflip(matrix, source.shape)
        if flips:
            flipped = self._scratch[1].volume(source.shape)
            np.copyto(flipped, np.flip(source, flips))
            source = flipped
        *shears, last = factorise(matrix, out.shape)
        # A turn about one axis, or none, leaves nothing for the last shear to do.
        if max(map(abs, last.slopes)) > TOLERANCE / 4:
            shears.append(last)

        start, size = [0, 0, 0], list(source.shape)
        for number, shear in enumerate(shears):
            axis = shear.axis
            before = start[axis]
            start[axis], size[axis] = 0, out.shape[axis]
            if number == 0 and len(shears) == 4:
                # The last shear comes back to this axis, and reads beyond the output's faces.
                least, most = last.shift_range([0, 0, 0], list(out.shape))
                start[axis] = math.floor(least) - self._reach + 1
                size[axis] += math.floor(most) + self._reach - start[axis]
            final = number == len(shears) - 1
            to = out if final else self._scratch[number % 2].volume((size[0], size[1], size[2]))
            offset = shear.shift_range(start, [1, 1, 1])[0] + start[axis] - before
            cut = limits if final else NO_LIMITS
            self._shear(source, to, Shear(axis, shear.slopes, offset), hold, cut)
            source = to

    def _shear(
        self, source: Volume, out: Volume, shear: Shear, hold: bool, limits: tuple[float, float]
    ) -> None:
        i, j, k = shear.slopes
        slopes = ((j, k), (i, k), (i, j))[shear.axis]
        if shear.axis == 2:
            source, out = source.swapaxes(1, 2), out.swapaxes(1, 2)
        axis = min(shear.axis, 1)

        def work(first: int, stop: int) -> None:
            if self._interp != "fourier":
                kernel = (polynomial.shear_rows, polynomial.shear_columns)[axis]
                taps = polynomial.tap_polynomials(polynomial.ORDERS[self._interp])
                kernel(source, out, taps, *slopes, shear.offset, hold, *limits, first, stop)
                return
            fourier.shear_fourier(source, out, axis, slopes, shear.offset, range(first, stop))
            if limits != NO_LIMITS:
                np.clip(out[:, :, first:stop], *limits, out=out[:, :, first:stop])

        self._team.share(work, out.shape[2], out.size)
