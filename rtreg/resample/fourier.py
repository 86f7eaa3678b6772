"""One shear with Fourier interpolation: each line is shifted by a ramp in its phase."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from rtreg.geometry.grid import Volume
from rtreg.resample.jit import BOOL, VOID, array, kernel

# Zeros between a line and its periodic copy, and how far past a line's ends its ringing is kept.
MARGIN = 8


def shear_fourier(
    source: Volume,
    out: Volume,
    axis: int,
    slopes: tuple[float, float],
    offset: float,
    planes: range,
) -> None:
    """Shift along axis 0 or 1 by slopes·(the other of those two, k) + offset, with zero padding."""
    length, count = source.shape[axis], out.shape[axis]
    across = np.arange(out.shape[1 - axis]) * slopes[0]
    ends = [offset + a + slopes[1] * k for a in (0, across[-1]) for k in (0, out.shape[2] - 1)]
    if min(ends) > length + MARGIN or count + max(ends) < -MARGIN:
        out[:, :, planes.start : planes.stop] = 0
        return
    # The period holds the line and all that is read beside it, so that nothing wraps around.
    reach = max(length - min(ends), count + max(ends), length, count)
    period = fft.next_fast_len(math.ceil(reach) + MARGIN, real=True)
    frequencies = 2j * np.pi * fft.rfftfreq(period)
    ramps = np.exp(np.outer(across, frequencies)).astype(np.complex64)
    if axis == 1:
        ramps = np.ascontiguousarray(ramps.T)
    # Transposed, a plane is C-ordered, which is what the transform is quickest on.
    padded = np.zeros((len(across), period) if axis == 0 else (period, len(across)), np.float32)
    filled = padded[: source.shape[1], : source.shape[0]]
    for k in planes:
        filled[:] = source[:, :, k].T
        spectrum = fft.rfft(padded, axis=1 - axis).astype(np.complex64, copy=False)
        ramp = np.exp(frequencies * (offset + slopes[1] * k)).astype(np.complex64)
        _turn_phases(spectrum, ramps, ramp, axis == 0)
        shifted = fft.irfft(spectrum, period, axis=1 - axis, overwrite_x=True)
        out[:, :, k] = shifted[: out.shape[1], : out.shape[0]].T


@kernel(
    VOID, array("complex64", 2, written=True), array("complex64", 2), array("complex64", 1), BOOL
)
def _turn_phases(
    spectrum: NDArray[np.complex64],
    ramps: NDArray[np.complex64],
    ramp: NDArray[np.complex64],
    along_rows: bool,
) -> None:
    for row in range(spectrum.shape[0]):
        for column in range(spectrum.shape[1]):
            spectrum[row, column] *= ramps[row, column] * ramp[column if along_rows else row]
