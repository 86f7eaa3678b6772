"""What may explain the difference between a volume and the reference: the fit's regressors."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from rtreg.geometry.grid import Floats, Grid, Pixels, Volume

BRIGHTNESS = 6  # the row that holds the reference; the six before it are its derivatives
# On a smooth object a gain field can mimic a shift, and the ridge on its three slopes settles that
# for the shift. The rest keeps the equations solvable when some rows are alike or empty.
RIDGE = np.array([1e-6] * 7 + [0.02] * 3 + [1e-4] * 5)
_NUDGE = 0.05  # voxels, for derivatives


def regressors(
    reference: Volume, grid: Grid, arms: Floats, read: Callable[[Volume, Floats], Volume]
) -> list[Pixels]:
    """One row for each entry of RIDGE.

    `read` gives an image at the fit's points, blurred, after a transform of voxel indices. `arms`
    are those points' offsets from the centre of rotation, in the world's axes.
    """
    still, slopes = np.eye(4), []
    for axis in range(3):
        nudge = np.zeros((4, 4))
        nudge[axis, 3] = _NUDGE
        slopes.append(
            (read(reference, still + nudge) - read(reference, still - nudge)) / 2 / _NUDGE
        )
    shifts = grid.inverse[:3, :3].T @ np.stack(slopes)
    turns = np.cross(arms, shifts, axis=0)
    expected = read(reference, still)
    gain_field = [expected, *(expected * arms)]
    # Another contrast is a curve through the intensities, and some difference in sharpness.
    bent = np.sqrt(np.abs(reference)), reference**2, ndimage.laplace(reference.T, mode="nearest").T
    contrast = [np.ones_like(expected), expected**2, *(read(each, still) for each in bent)]
    return [*shifts, *turns, *gain_field, *contrast]
