"""Cuts the three planes through a volume, with the participant's right on the right."""

import base64
from typing import Any

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from rtreg.geometry.grid import Grid, Pixels

# The axis that each plane cuts, and those that run rightwards and upwards in its picture.
_PLANES = {"sagittal": (0, 1, 2), "coronal": (1, 0, 2), "axial": (2, 0, 1)}
_ENDS = ("LR", "PA", "IS")


class Planes:
    """Voxel axes are taken as the nearest world axes, so nothing is interpolated."""

    def __init__(self, grid: Grid) -> None:
        self._orientation = io_orientation(grid.affine)
        order = np.argsort(self._orientation[:, 0])
        self._order, self._flipped = order, self._orientation[order, 1] < 0
        self._shape, self._voxel_mm = np.array(grid.shape)[order], grid.voxel_mm[order]

    def fractions(self, voxel: Pixels) -> list[float]:
        """How far a voxel (i, j, k) lies towards the right, the front and the top."""
        along = (voxel[self._order] + 0.5) / self._shape
        return [float(each) for each in np.where(self._flipped, 1 - along, along)]

    def cut(self, volume: Pixels, at: list[float]) -> list[Pixels]:
        """Each with its rows from the top."""
        upright = apply_orientation(volume, self._orientation)
        voxel = np.clip((self._shape * at).astype(int), 0, self._shape - 1)
        return [
            np.moveaxis(upright, axis, 0)[voxel[axis]].T[::-1] for axis, _, _ in _PLANES.values()
        ]

    def described(self, pictures: list[Pixels], overlays: list[Pixels] | None) -> list[Any]:
        return [
            {
                "name": name,
                "width": int(self._shape[across]),
                "height": int(self._shape[up]),
                "width_mm": float(self._shape[across] * self._voxel_mm[across]),
                "height_mm": float(self._shape[up] * self._voxel_mm[up]),
                "across": across,
                "up": up,
                **dict(
                    zip(("left", "right", "bottom", "top"), _ENDS[across] + _ENDS[up], strict=True)
                ),
                "pixels": _encoded(pictures[n]),
                "overlay": overlays and _encoded(overlays[n]),
            }
            for n, (name, (_, across, up)) in enumerate(_PLANES.items())
        ]


def _encoded(picture: Pixels) -> str:
    return base64.b64encode(picture.tobytes()).decode()
