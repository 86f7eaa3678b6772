"""How well two images match.

Any two heads correlate well, being bright in the same place. Their edges do not, while the edges
of one head still do under another contrast or coil.
"""

import numpy as np
from numpy.typing import NDArray

from rtreg.geometry.grid import Volume
from rtreg.register.table import Indices
from rtreg.resample.jit import FLOAT, array, kernel


def neighbours(shape: tuple[int, ...], index: tuple[NDArray[np.intp], ...]) -> Indices:
    """For each point, the number of the next along i, j and k; its own, where there is none."""
    own = np.arange(len(index[0]))
    numbers = np.full(np.add(shape, 1), -1)
    numbers[index] = own
    i, j, k = index
    beside = np.stack([numbers[i + 1, j, k], numbers[i, j + 1, k], numbers[i, j, k + 1]], axis=1)
    return np.where(beside < 0, own[:, None], beside).astype(np.uint32)


@kernel(FLOAT, array("float32", 1), array("float32", 1), array("float32", 1), array("uint32", 2))
def edge_correlation(a: Volume, b: Volume, weights: Volume, beside: Indices) -> float:
    """The weighted correlation of the differences between neighbours, from 0 to 1."""
    ab = aa = bb = 0.0
    for n in range(len(beside)):
        for axis in range(3):
            other = beside[n, axis]
            weight = np.float64(min(weights[n], weights[other]))
            da, db = np.float64(a[other] - a[n]), np.float64(b[other] - b[n])
            ab += weight * da * db
            aa += weight * da * da
            bb += weight * db * db
    return float(min(ab / np.sqrt(aa * bb), 1.0)) if ab > 0 else 0.0


def looks_like_noise(volume: Volume) -> bool:
    """Whether voxels two apart are unrelated, along every axis, as in an empty scanner."""
    centred = volume[::2, ::2, ::2].astype(np.float64)
    centred -= centred.mean()
    lines = (np.moveaxis(centred, axis, 0) for axis in range(3))
    return bool(max((v[1:] * v[:-1]).mean() for v in lines) <= 0.2 * (centred**2).mean())
