"""The likeliest course of a head, from weak and strong evidence about its successive poses.

A head mostly rests or sways, and now and then moves fast in one direction. So speed and
acceleration are each taken as small, except along the way that the course already shows, where
they may be as large as that. Solving again and again lets a jerk through and flattens the rest.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from rtreg.geometry.grid import Floats

_WANDER = 0.05  # mm/√s
_SWERVE = 0.15  # mm/s/√s
_LOOSE = 1.0  # the wander of the first solution, which has to show where the jerks are
_FREE_SPEED, _FREE_ACCELERATION = 0.07, 0.15  # of their own squares
_SHARED = 0.3  # of that freedom, with the step before and the step after
_ROUNDS = 5
_SHORTEST_S = 0.005
_EYE = np.eye(6)


def steadied(information: Floats, pull: Floats, times_s: Floats) -> Floats:
    """The (n, 6) poses p that minimise the sum of p·information·p − 2·p·pull and the prior."""
    information = information + 1e-6 * _EYE
    gaps = np.maximum(np.diff(times_s), _SHORTEST_S)[:, None, None]
    spans = (gaps[1:] + gaps[:-1]) / 2
    poses = _solved(information, pull, gaps, _EYE * gaps / _LOOSE**2, _EYE * 0 * spans)
    for _ in range(_ROUNDS):
        speed = np.diff(poses, axis=0) / gaps[:, 0]
        first = _stiffness(_WANDER**2 / gaps, _FREE_SPEED, speed)
        second = _stiffness(_SWERVE**2 * spans, _FREE_ACCELERATION, np.diff(speed, axis=0))
        poses = _solved(information, pull, gaps, first, second)
    return poses


def _stiffness(usual: Floats, freedom: float, changes: Floats) -> Floats:
    own = changes[:, :, None] * changes[:, None]
    shared = own.copy()
    shared[1:] += _SHARED * own[:-1]
    shared[:-1] += _SHARED * own[1:]
    return np.asarray(np.linalg.inv(usual * _EYE + freedom * shared), np.float64)


def _solved(
    information: Floats, pull: Floats, gaps: Floats, first: Floats, second: Floats
) -> Floats:
    """`first` weighs the speeds between poses, and `second` the changes in them."""
    count = len(pull)
    blocks = np.zeros((count, 4, 6, 6))  # down from the diagonal; the last stays empty
    blocks[:, 0] = information
    before, after = 1 / gaps[:-1], 1 / gaps[1:]
    stencils = ((-1 / gaps, 1 / gaps), first), ((before, -before - after, after), second)
    for taps, weight in stencils:
        for column in range(len(taps)):
            for row in range(column, len(taps)):
                blocks[column : column + len(weight), row - column] += (
                    taps[row] * taps[column] * weight
                )
    bands = blocks.reshape(-1)[_band_places(count)]
    return np.asarray(solveh_banded(bands, pull.ravel(), lower=True)).reshape(-1, 6)


@lru_cache(maxsize=64)
def _band_places(count: int) -> NDArray[np.intp]:
    """Where each entry of LAPACK's lower band lies among the blocks."""
    below, unknown = np.ogrid[: min(18, 6 * count), : 6 * count]
    return np.asarray(unknown // 6 * 144 + (unknown % 6 + below) * 6 + unknown % 6)
