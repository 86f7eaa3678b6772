"""A run's images: what arrived, and what it became."""

from pathlib import Path
from typing import Any

import numpy as np

from rtreg.formats.nifti import NiftiWriter, new_header, read_image, write_image
from rtreg.geometry.grid import Grid, Pixels


def read_reference(folder: Path, reference_index: int | None) -> tuple[Pixels, Grid]:
    """Of a run that has one."""
    if reference_index is None:
        return read_image(folder / "reference.nii")
    return read_image(folder / "raw.nii", reference_index)


class RunImages:
    def __init__(
        self, folder: Path, grid: Grid, tr_s: float, dtype: np.dtype[Any], suffix: str = ""
    ) -> None:
        self._folder, self._grid, self._tr_s = folder, grid, tr_s
        header = new_header(grid, tr_s)
        self._rounded = np.empty(grid.shape, dtype, order="F")
        self.raw = NiftiWriter(folder / f"raw{suffix}.nii", header, grid, dtype)
        self._registered = NiftiWriter(folder / f"registered{suffix}.nii", header, grid, dtype)

    def of_echo(self, number: int) -> "RunImages":
        dtype = self._rounded.dtype
        return RunImages(self._folder, self._grid, self._tr_s, dtype, f"-echo-{number}")

    def keep(self, name: str, pixels: Pixels) -> None:
        """Keep one image: a map, or what the fit depends on, so that it can be repeated."""
        write_image(self._folder / f"{name}.nii", pixels, self._grid)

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
