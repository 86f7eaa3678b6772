"""A notch that takes breathing out of the six parameters, after Fair et al. (2020).

It runs forwards only, so no value is ever revised. The coefficients are scipy's `iirnotch`,
written out because scipy.signal takes longer to import than a short run takes to register.
"""

import math

import numpy as np

from rtreg.errors import InputError
from rtreg.geometry.grid import Floats

_REAL_MOTION_HZ = 0.1  # heads really move below this


class Notch:
    def __init__(self, band_bpm: tuple[float, float], tr_s: float) -> None:
        low, high = _folded(band_bpm, tr_s)
        gain = 1 / (1 + math.tan(math.pi * (high - low) * tr_s))
        cosine = math.cos(math.pi * (low + high) * tr_s)
        # On the input and the two before it, then on the two outputs before.
        self._taps = np.array([gain, -2 * gain * cosine, gain, 2 * gain * cosine, 1 - 2 * gain])
        self._past: Floats | None = None

    def filter(self, parameters: Floats) -> Floats:
        if self._past is None:
            self._past = np.tile(parameters, (5, 1))
        past = self._past
        past[1:3], past[0] = past[:2], parameters
        filtered: Floats = self._taps @ past
        past[4], past[3] = past[3], filtered
        return filtered


def _folded(band_bpm: tuple[float, float], tr_s: float) -> tuple[float, float]:
    """The band's edges in Hz as the scan samples them, if that is still a band of breathing."""
    cycles = [bpm / 60 * tr_s for bpm in band_bpm]
    low, high = sorted(abs(each - round(each)) / tr_s for each in cycles)
    if math.floor(2 * cycles[0] + 1e-9) != math.floor(2 * cycles[1] - 1e-9):
        problem = "folds onto itself"
    elif low < _REAL_MOTION_HZ - 1e-9:
        problem = f"falls at {low:.2f} to {high:.2f} Hz, among the head's real movements"
    else:
        return low, high
    raise InputError(
        f"at a TR of {tr_s:g} s, breathing of {band_bpm[0]:g} to {band_bpm[1]:g} a minute "
        f"{problem}; give another band, or use the unfiltered FD"
    )
