"""A run's images: what arrived, and what it became."""

from pathlib import Path
from typing import Any

import numpy as np

from rtreg.formats.nifti import NiftiWriter, new_header
from rtreg.geometry.grid import Grid, Pixels


class RunImages:
    def __init__(self, folder: Path, grid: Grid, tr_s: float, dtype: np.dtype[Any]) -> None:
        self._folder, self._grid = folder, grid
        self._header = new_header(grid, tr_s)
        self._rounded = np.empty(grid.shape, dtype, order="F")
        self.raw = NiftiWriter(folder / "raw.nii", self._header, grid, dtype)
        self._registered = NiftiWriter(folder / "registered.nii", self._header, grid, dtype)

    def keep(self, name: str, pixels: Pixels) -> None:
        """Keep an image that the fit depends on, so that it can be repeated."""
        writer = NiftiWriter(self._folder / f"{name}.nii", self._header, self._grid, pixels.dtype)
        try:
            writer.write(0, pixels)
        finally:
            writer.close()

    def write_registered(self, index: int, aligned: Pixels) -> None:
        """Store in the run's own type, which halves the usual run. This spoils `aligned`."""
        if self._rounded.dtype.kind in "iu":
            limits = np.iinfo(self._rounded.dtype)
            np.clip(aligned, limits.min, limits.max, out=aligned)
            aligned = np.rint(aligned, out=self._rounded, casting="unsafe")
        self._registered.write(index, aligned)

    def skip(self, index: int) -> None:
        """Leave zeros for a volume that never arrived whole, so that the numbering holds."""
        self.raw.extend(index + 1)
        self._registered.extend(index + 1)

    def close(self) -> None:
        try:
            self.raw.close()
        finally:
            self._registered.close()
