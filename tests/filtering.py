"""Measurements of the filters, for the tests and the benchmark."""

import numpy as np

from rtreg.filters.corners import CornerFilter


def impulse_response():
    impulse = np.zeros((129, 129, 1))
    impulse[64, 64] = 1
    return CornerFilter(impulse.shape)(impulse)[..., 0].astype(float)


def bands():
    """The pass band's range and the stop band's peak in dB, and the share of noise power kept.

    Each band is bounded by McClellan's contour through its edge on the axes.
    """
    gain = np.abs(np.fft.fft2(impulse_response(), (1024, 1024)))
    u = np.cos(2 * np.pi * np.fft.fftfreq(1024))
    contour = (u[:, None] + u + u[:, None] * u - 1) / 2
    passed, stopped = gain[contour >= np.cos(0.85 * np.pi)], gain[contour <= np.cos(0.97 * np.pi)]
    return np.ptp(20 * np.log10(passed)), 20 * np.log10(stopped.max()), np.mean(gain**2)
