"""Whether two images at a pose show the same object, and not merely two of a kind.

The information itself cannot say: any two heads share much of it, by their outlines.
"""

import numpy as np

from rtreg.geometry.affine import joined
from rtreg.geometry.grid import Floats, Grid, Volume
from rtreg.register.mutual.level import Level, Pose, in_view, parts_of, values_at
from rtreg.register.mutual.pyramid import SIX_WAYS, Pyramid, carried

LEAST_MATCH = 0.24
_LEAST_INFORMATION = 0.05  # beyond that of unrelated images; a share of less is only chance
_POINTS, _FEWEST_IN_PART = 8000, 100


def match(first: Pyramid, second: Pyramid, level: Level, pose: Pose) -> float:
    """About 0 for unrelated images, and 0.1 for two people's heads.

    Noise hides the detail and blur flattens the summit, so each may make up for the other.
    """
    voxel_mm = max(first.grid.voxel_mm.min(), second.grid.voxel_mm.min())
    sharpness = _sharpness(level, pose, max(first.radius_mm / 11, 1.3 * voxel_mm))
    detail = _shared_detail(first, second, pose.matrix, max(first.radius_mm / 16, 1.3 * voxel_mm))
    return max(sharpness + detail / 2, 0.0)


def _sharpness(level: Level, pose: Pose, shift_mm: float) -> float:
    """The share of the information that a small shift loses."""
    around = [level.rated(joined(np.eye(3), shift_mm * way) @ pose.matrix) for way in SIX_WAYS]
    # A shift that takes a thin slab out of view shows nothing.
    heights = [each.information for each in around if each.overlap] or [pose.information]
    lost = pose.information - float(np.mean(heights))
    return lost / max(pose.information - 1, _LEAST_INFORMATION)


def _shared_detail(first: Pyramid, second: Pyramid, matrix: Floats, size_mm: float) -> float:
    """How well the small features deep inside correlate, of either sign, in the typical octant."""
    ours, theirs = first.at(size_mm / 2), second.at(size_mm / 1.4)
    points = first.points(_POINTS, deep=True)
    points = points[in_view(ours[1], points) & in_view(theirs[1], points, matrix)]
    if len(points) < 8 * _FEWEST_IN_PART:
        return 0.0
    both = np.array(
        [_detail(*ours, points, size_mm), _detail(*theirs, carried(matrix, points), size_mm)]
    )
    parts, found = parts_of(carried(ours[1].inverse, points), 2), []
    for part in np.flatnonzero(np.bincount(parts) >= _FEWEST_IN_PART):
        products = np.cov(both[:, parts == part]) + 1e-6 * np.eye(2)
        found.append(abs(products[0, 1]) / np.sqrt(products[0, 0] * products[1, 1]))
    return float(np.median(found))


def _detail(volume: Volume, grid: Grid, points: Floats, size_mm: float) -> Floats:
    """Each value less those around it, squashed so that a few strong edges do not decide."""
    around = [values_at(volume, grid, points + size_mm * way)[:, 0] for way in SIX_WAYS]
    apart = values_at(volume, grid, points)[:, 0] - np.mean(around, axis=0, dtype=np.float64)
    return np.asarray(np.tanh(apart / (2 * np.median(np.abs(apart)) + 1e-30)))
