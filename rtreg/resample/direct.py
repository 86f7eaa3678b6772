"""Interpolation in one step, for the maps that no shears can make."""

import numpy as np
from scipy import fft

from rtreg.geometry.grid import Floats, Pixels, Shape, Volume
from rtreg.resample import taps
from rtreg.resample.fourier import MARGIN
from rtreg.resample.jit import BOOL, INT, VOID, address, array, kernel
from rtreg.resample.simd import LANES, fma, load, splat, store, total
from rtreg.resample.team import Team

_BORDER = taps.BEFORE + 1
_VOXELS_PER_THREAD = 50_000


def interpolate(
    source: Volume, matrix: Floats, out: Volume, interp: str, hold: bool, team: Team
) -> None:
    """Set out(v) = source(matrix·v), with a polynomial or "fourier".

    The source keeps the values on its faces for half a voxel or, with `hold`, for ever.
    """
    view = np.array([[-0.5, size - 0.5] for size in source.shape])
    matrix = matrix.copy()
    for axis in range(3) if interp == "fourier" else ():
        if source.shape[axis] > 1 and not is_whole(matrix[axis]):
            source = _doubled(source, axis)
            matrix[axis] *= 2
            view[axis] *= 2
    order = taps.ORDERS.get(interp, 7)
    table = np.zeros((8, LANES), np.float32)
    table[:, :8] = taps.lagrange(order)
    # Whole vectors are read along i, of which the first eight lanes count.
    borders = (_BORDER, _BORDER + LANES), (_BORDER, _BORDER + 1), (_BORDER, _BORDER + 1)
    padded = np.pad(np.asfortranarray(source).T, borders[::-1], "edge")
    view = np.minimum(view, np.array(source.shape)[:, None])
    team.share(
        lambda part, parts: _read(padded, matrix, view, table, order, hold, out, part, parts),
        team.parts(out.size, _VOXELS_PER_THREAD),
    )


def is_whole(matrix: Floats) -> bool:
    """Whether a map takes voxels onto voxels, as nearly as a header's float32 can tell."""
    error = np.abs(matrix - matrix.round())
    return bool(error[..., :3].max() < 1e-6 and error[..., 3].max() < 1e-4)


def pick(pixels: Pixels, matrix: Floats, shape: Shape) -> Pixels:
    """The voxels nearest to matrix·v, or zero, unchanged in type and value."""
    out = np.zeros(shape, pixels.dtype, order="F")
    plane = np.tensordot(matrix[:3, :2], np.indices(shape[:2]), 1) + 0.5
    sizes = np.reshape(pixels.shape, (3, 1, 1))
    for k in range(shape[2]):
        at = np.floor(plane + (matrix[:3, 2] * k + matrix[:3, 3])[:, None, None])
        inside = ((at >= 0) & (at < sizes)).all(axis=0)
        out[..., k][inside] = pixels[tuple(at[:, inside].astype(np.intp))]
    return out


def _doubled(volume: Volume, axis: int) -> Volume:
    """With a sample between each two, by Fourier interpolation. Heptic is exact on the result."""
    lines = np.moveaxis(volume, axis, -1)
    size = lines.shape[-1]
    period = fft.next_fast_len(size + 2 * MARGIN, real=True)
    padded = np.pad(lines, ((0, 0), (0, 0), (MARGIN, period - size - MARGIN)), "edge")
    ramp = np.exp(1j * np.pi * fft.rfftfreq(period)).astype(np.complex64)
    both = np.repeat(lines, 2, axis=-1)
    both[..., 1::2] = fft.irfft(fft.rfft(padded) * ramp, period)[..., MARGIN : MARGIN + size]
    return np.moveaxis(both, -1, axis)


@kernel(
    VOID,
    array("float32", 3),
    array("float64", 2),
    array("float64", 2),
    array("float32", 2),
    INT,
    BOOL,
    array("float32", 3, "A", written=True),
    INT,
    INT,
)
def _read(
    padded: Volume,
    m: Floats,
    view: Floats,
    table: Volume,
    order: int,
    hold: bool,
    out: Volume,
    part: int,
    parts: int,
) -> None:
    """`padded` is indexed [k, j, i]."""
    weights = np.zeros((3, LANES), np.float32)
    first, last = taps.BEFORE - order // 2, taps.BEFORE + order // 2 + 2
    for k in range(part, out.shape[2], parts):
        for j in range(out.shape[1]):
            for i in range(out.shape[0]):
                corner, inside = address(padded), True
                for axis in range(3):
                    x = m[axis, 0] * i + m[axis, 1] * j + m[axis, 2] * k + m[axis, 3]
                    inside = inside and (hold or view[axis, 0] <= x <= view[axis, 1])
                    x = min(max(x, view[axis, 0]), view[axis, 1]) + 1
                    whole = int(x)
                    corner += whole * padded.strides[2 - axis]
                    fraction, weight = splat(x - whole), splat(0)
                    for power in range(order, -1, -1):
                        weight = fma(weight, fraction, load(address(table) + 4 * LANES * power))
                    store(address(weights) + 4 * LANES * axis, weight)
                summed = splat(0)
                for c in range(first, last if inside else 0):
                    plane, rows = corner + c * padded.strides[0], splat(0)
                    for b in range(first, last):
                        rows = fma(load(plane + b * padded.strides[1]), splat(weights[1, b]), rows)
                    summed = fma(rows, splat(weights[2, c]), summed)
                out[i, j, k] = total(fma(summed, load(address(weights)), splat(0)))
