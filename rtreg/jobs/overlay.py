"""A picture of two coregistered images, each under the other's edges."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from rtreg.geometry.grid import Floats, Pixels
from rtreg.geometry.rigid import invert
from rtreg.register.mutual.level import in_view, values_at
from rtreg.register.mutual.pyramid import Pyramid, carried

_SIDE = 280  # pixels
_REACH, _OFFSETS = 1.6, (-0.35, 0.05, 0.45)  # in radii of the smaller object
_EDGE_SHARE = 0.4
# The world's axis across the plane, to the right and upwards; and the sides' names.
_PLANES = ((2, 0, 1, "LR"), (1, 0, 2, "LR"), (0, 1, 2, "PA"))
_COLOURS = ((1.0, 0.25, 0.1), (0.1, 0.85, 1.0))


def draw_overlay(path: Path, moving: Pyramid, fixed: Pyramid, matrix: Floats, title: str) -> None:
    """Slices along the fixed image's world axes. `matrix` takes that world to the moving one's."""
    centre, radius_mm = fixed.centre, fixed.radius_mm
    if moving.radius_mm < radius_mm:
        centre, radius_mm = carried(invert(matrix), moving.centre), moving.radius_mm
    steps = np.linspace(-_REACH, _REACH, _SIDE) * radius_mm
    pixel_mm = steps[1] - steps[0]
    coarser_mm = max(moving.grid.voxel_mm.min(), fixed.grid.voxel_mm.min())
    blur = max(0.5 * coarser_mm / pixel_mm, 2)

    figure = Figure((6 * _SIDE / 100, 3.25 * _SIDE / 100), dpi=100, facecolor="black")
    panels = figure.subplots(3, 6, squeeze=False)
    figure.subplots_adjust(0, 0, 1, 3 / 3.25, 0, 0)
    for row, (across, right, up, sides) in zip(panels, _PLANES, strict=True):
        for column, offset in enumerate(_OFFSETS):
            points = np.tile(centre, (_SIDE, _SIDE, 1))
            points[..., across] += offset * radius_mm
            points[..., right] += steps
            points[..., up] += steps[:, None]
            pair = _slice(fixed, points), _slice(moving, carried(matrix, points))
            place = f"{'xyz'[across]} = {points[0, 0, across]:z.0f} mm"
            for n, colour in enumerate(_COLOURS):
                picture = np.repeat(_shaded(pair[n][0])[..., None], 3, axis=2)
                picture[_edges(*pair[1 - n], blur)] = colour
                _show(row[3 * n + column], picture, place, sides)
    figure.text(0.5, 0.975, title, color="white", ha="center", va="center", parse_math=False)
    for x, text in ((0.25, "Fixed, with the moving"), (0.75, "Moving, with the fixed")):
        figure.text(x, 0.94, f"{text} image's edges", color="white", ha="center", va="center")
    figure.savefig(path, format="png")


def _slice(image: Pyramid, points: Floats) -> tuple[Floats, Pixels]:
    """The values, 0 out of view, and where it is in view."""
    rows = points.reshape(-1, 3)
    seen = in_view(image.grid, rows)
    values = values_at(*image.at(image.grid.voxel_mm.min()), rows)[:, 0].astype(np.float64)
    return (values * seen).reshape(_SIDE, _SIDE), seen.reshape(_SIDE, _SIDE)


def _shaded(values: Floats) -> Floats:
    low, high = np.percentile(values, (0.5, 99.5))
    return np.asarray(np.clip((values - low) / (high - low + 1e-30), 0, 1))


def _edges(values: Floats, seen: Pixels, blur: float) -> Pixels:
    """Where the slope is steep, and steeper than just uphill and downhill."""
    slopes = np.array(np.gradient(ndimage.gaussian_filter(values, blur)))
    steepness = np.hypot(*slopes)
    way, here = slopes / (steepness + 1e-30), np.indices(values.shape)
    found = ndimage.minimum_filter(seen, int(4 * blur) + 1)  # the view's own edge is none
    for beside in (here + way, here - way):
        found &= steepness > ndimage.map_coordinates(steepness, beside, order=1)
    if not found.any():
        return found
    weights = steepness[found]
    return np.asarray(found & (steepness > _EDGE_SHARE * (weights @ weights) / weights.sum()))


def _show(panel: Axes, picture: Floats, place: str, sides: str) -> None:
    panel.imshow(picture, origin="lower", interpolation="none")
    panel.set_axis_off()
    for x, y, text in ((0.02, 0.02, place), (0.02, 0.5, sides[0]), (0.95, 0.5, sides[1])):
        panel.text(x, y, text, color="white", size=8, transform=panel.transAxes)
