"""The default estimator: a robust fit, with remedies for spoiled slices and large jumps."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from rtreg.geometry.grid import Floats, Grid, Volume
from rtreg.geometry.rigid import invert
from rtreg.register.cut import Cut
from rtreg.register.fit import POORER, Fit, UnusableError
from rtreg.register.level import Level
from rtreg.register.mend import mend
from rtreg.register.search import Search
from rtreg.resample.memory import new_volume
from rtreg.resample.resampler import Resampler
from rtreg.resample.team import Team

# What is left after a step is a small part of that step.
TOLERANCE_VOXELS = 0.04
MAX_ITERATIONS = 12
_SUSPECT_OUTLIERS = 0.3  # a slice with this share of outliers prompts a closer look
_SUSPECT_MISMATCH = 3.0  # so does this many times the last good volume's mismatch


class Robust:
    def __init__(
        self, reference: Volume, grid: Grid, centre: Floats, weights: Volume | None, team: Team
    ) -> None:
        self._reference, self._grid, self._centre, self._team = reference, grid, centre, team
        self._level = self._whole = Level(reference, grid, centre, weights, team)
        self._weights, self._cut = weights, Cut.find(reference)
        self._tolerance_mm = TOLERANCE_VOXELS * float(grid.voxel_mm.min())
        self._usual_quality = 1.0
        self._resampler = Resampler(team=team)
        self._mended = new_volume(grid.shape)

    @cached_property
    def _search(self) -> Search:
        return Search(self._reference, self._grid, self._centre, self._team)

    @cached_property
    def _inner(self) -> Level:
        """Clear of a mask's edge, unless there is nothing to fit there, as in a plain block."""
        assert self._cut
        weights = self._cut.interior() * (1 if self._weights is None else self._weights)
        with suppress(UnusableError):
            if weights.any() and np.ptp(self._reference[weights > 0]):
                return Level(self._reference, self._grid, self._centre, weights, self._team)
        return self._whole

    def fit(self, volume: Volume, start: Floats) -> Fit:
        self._level = self._inner if self._cut and self._cut.holds(volume) else self._whole
        fit = self._fit_from(volume, start)
        if fit.doubt or fit.quality < POORER * self._usual_quality:
            other = self._fit_from(volume, self._search.find(volume, start))
            fit = max(fit, other, key=lambda each: (each.doubt is None, each.quality))
        if not fit.doubt:
            self._usual_quality = fit.quality
        return fit

    def _fit_from(self, volume: Volume, start: Floats) -> Fit:
        fit = self._level.fit(volume, start, self._tolerance_mm, MAX_ITERATIONS)
        # A few spoiled slices stand out from the others. Many show as a worse match.
        as_usual = 1 - fit.quality <= _SUSPECT_MISMATCH * (1 - self._usual_quality) + 1e-3
        if as_usual and self._level.worst_slice(fit.matrix) < _SUSPECT_OUTLIERS:
            return fit
        back = self._grid.in_voxels(invert(fit.matrix))
        self._resampler.resample(self._reference, back, self._mended, hold=True)
        good = mend(volume, self._mended)
        if good.all():
            return fit
        return self._level.fit(self._mended, fit.matrix, self._tolerance_mm, MAX_ITERATIONS, good)
