"""Whether two images at a pose show the same object, and not merely two of a kind.

The information itself cannot say: any two heads share much of it, by their outlines. But what
rests on small features, such as the folds of one brain, is lost after a small shift.
"""

import math

import numpy as np

from rtreg.geometry.affine import joined
from rtreg.geometry.grid import Floats
from rtreg.register.mutual.level import Level
from rtreg.register.mutual.pyramid import SIX_WAYS

LEAST_MATCH = 0.23
_LEAST_INFORMATION = 0.05  # beyond that of unrelated images; a share of less is only chance


def match(whole: Level, deep: Level, matrix: Floats, shift_mm: float) -> float:
    """From 0 to 1. It is low unless both the outline and what lies deep within it agree."""
    return math.sqrt(_sharpness(whole, matrix, shift_mm) * _sharpness(deep, matrix, shift_mm))


def _sharpness(level: Level, matrix: Floats, shift_mm: float) -> float:
    """The share of the information that a shift loses."""
    height = level.rated(matrix).information
    around = [level.rated(joined(np.eye(3), shift_mm * way) @ matrix) for way in SIX_WAYS]
    # A shift that takes a thin slab out of view shows nothing.
    heights = [each.information for each in around if each.overlap] or [height]
    return max(height - float(np.mean(heights)), 0) / max(height - 1, _LEAST_INFORMATION)
