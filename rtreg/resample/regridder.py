"""Resampling from one grid onto any other, by any affine map."""

import numpy as np

from rtreg.geometry.grid import Floats, Grid, Volume
from rtreg.resample.direct import interpolate, is_whole
from rtreg.resample.nearest import pick_nearest
from rtreg.resample.resampler import NO_LIMITS, Resampler
from rtreg.resample.team import Team


class Regridder(Resampler):
    """Shears where the map is rigid in voxels, and otherwise interpolates in one step."""

    def __init__(
        self, source: Grid, onto: Grid, interp: str = "heptic", team: Team | None = None
    ) -> None:
        super().__init__(interp, team)
        self._source, self._onto = source, onto

    def in_voxels(self, world_matrix: Floats) -> Floats:
        """What `resample` takes, to give each point p the source's value at world_matrix·p."""
        return self._source.inverse @ world_matrix @ self._onto.affine

    def resample(
        self,
        source: Volume,
        matrix: Floats,
        out: Volume,
        *,
        hold: bool = False,
        limits: tuple[float, float] = NO_LIMITS,
    ) -> None:
        if not hold and (self._interp == "nearest" or is_whole(matrix)):
            pick_nearest(source, out, matrix)
        elif self._can_shear(matrix):
            super().resample(source, matrix, out, hold=hold, limits=limits)
        else:
            interpolate(source, matrix, out, self._interp, hold, self._team)
            np.clip(out, *limits, out=out)

    def _can_shear(self, matrix: Floats) -> bool:
        """Shears keep each voxel's size, and need room along all three axes."""
        sizes = self._source.voxel_mm
        turn = sizes[:, None] * matrix[:3, :3] / sizes
        return bool(
            np.allclose(turn @ turn.T, np.eye(3), rtol=0, atol=2e-6)
            and np.linalg.det(turn) > 0
            and np.abs(turn.diagonal()).min() > 0.5
            and min(self._source.shape + self._onto.shape) > 1
        )
