"""Where the brain is in an image."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rtreg.geometry.grid import Volume
from rtreg.register.settings import is_thin


def brain_mask(reference: Volume) -> NDArray[np.bool_]:
    """What is brighter than half the typical tissue, less thin scraps such as the scalp.

    The faces are left out, since the least movement takes them out of view. A thin slab, which is
    only ever moved within its plane, keeps its first and last slice.
    """
    image = np.abs(reference)
    some = image[::2, ::2]
    level = float(some.mean())
    for _ in range(4):
        level = 0.5 * float(np.median(some[some >= level]))
    bright = image > level
    # Opening by slices keeps a thin slab whole.
    parts, count = ndimage.label(ndimage.binary_opening(bright, np.ones((3, 3, 1), bool)))
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    mask = np.zeros(image.shape, bool)
    inner = slice(1, -1), slice(1, -1), slice(None) if is_thin(image.shape) else slice(1, -1)
    mask[inner] = (sizes >= 0.2 * sizes.max())[parts[inner]] if count else bright[inner]
    if not mask.any():
        mask[inner] = True
    return mask
