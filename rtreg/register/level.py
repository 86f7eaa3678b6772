"""The robust least-squares fit at one resolution.

The volume is resampled onto the reference, and only then blurred and thinned. The blur removes the
bias that aliasing causes, and thinning afterwards adds none, since both images get the same.
"""

import math

import numpy as np
from scipy import ndimage

from rtreg.geometry.grid import Floats, Grid, Pixels, Shape, Volume
from rtreg.geometry.rigid import to_matrix
from rtreg.register import table
from rtreg.register.blur import Blur
from rtreg.register.fit import Fit, UnusableError
from rtreg.register.match import Match, noise_level
from rtreg.resample.memory import new_volume
from rtreg.resample.resampler import Resampler
from rtreg.resample.team import Team

HEAD_THRESHOLD = 0.1  # of the 98th percentile
CUTOFF = 3.0  # a residual of this many standard deviations counts half
_MARGIN = 3  # voxels around the head, for the blur
_BRIGHTNESS = 6  # the row that holds the reference; the six before it are its derivatives
_UNKNOWNS = 15
# On a smooth object a gain field can mimic a shift, and the ridge on its three slopes settles that
# for the shift. The rest keeps the equations solvable when some rows are alike or empty.
_RIDGE = 1 + np.diag([1e-7] * 7 + [0.02] * 3 + [1e-5] * 5)
_FLOOR = 1e-12 * np.eye(_UNKNOWNS)
_DERIVATIVE = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840


class Level:
    """A reference, prepared for fitting. Turns are about `centre`, a point in the world."""

    def __init__(
        self, reference: Volume, grid: Grid, centre: Floats, weights: Volume | None, team: Team
    ) -> None:
        self.grid, self._centre = grid, centre
        self._shape = np.array(grid.shape, dtype=np.float64)
        self._resampler = Resampler(team=team)

        # Only the box around the head is ever resampled.
        smooth = np.abs(Blur(grid.shape, (1, 1, 1), team)(reference))
        bright = float(np.percentile(smooth, 98)) or float(smooth.max())
        head = smooth > HEAD_THRESHOLD * bright
        box = _bounding_box(head if weights is None else head & (weights > 0))
        self._from_box = np.eye(4)
        self._from_box[:3, 3] = [side.start for side in box]
        self._moved = new_volume(reference[box].shape)
        self._blur = Blur(self._moved.shape, _steps(grid), team)

        def blurred(image: Volume) -> Volume:
            np.copyto(self._moved, image)
            return self._blur(self._moved)

        scaled = reference[box] / np.float32(bright)
        prior = np.ones_like(self._blur.result)
        if weights is not None:
            prior = blurred(weights[box] / weights.max()).copy()
        chosen = (np.abs(blurred(scaled)) > HEAD_THRESHOLD) & (prior > 0)
        index = tuple(np.nonzero(chosen.T)[::-1])
        self._voxels = np.stack(index, axis=1).astype(np.uint32)
        expected = blurred(scaled)[index]

        to_grid = self._from_box @ self._blur.to_source
        voxels = to_grid[:3, :3] @ np.stack(index) + to_grid[:3, 3:]
        self._points = table.pack(list(voxels))
        self._prior = table.pack([prior[index]])
        self._weights, self._values, self._squares = (table.pack([prior[index]]) for _ in range(3))
        self._full = table.weigh_faces(
            self._points, self._prior, np.eye(4), self._shape, self._prior
        )
        if self._full < 20:
            raise UnusableError("too little of the head lies clear of the volume's faces")
        self._match = Match(index, expected, noise_level(scaled))

        # Turns are scaled to the movement that they cause, so all six unknowns are in mm.
        offsets = grid.affine[:3, :3] @ voxels + (grid.affine[:3, 3] - centre)[:, None]
        self._radius_mm = float(np.sqrt((offsets**2).sum(axis=0).mean()))
        arms = offsets / self._radius_mm
        slopes = [
            blurred(ndimage.correlate1d(scaled, _DERIVATIVE, axis, mode="nearest"))[index]
            for axis in range(3)
        ]
        gradient = grid.inverse[:3, :3].T @ np.stack(slopes)
        gain_field = [expected, *(expected * arms)]
        # Another contrast is a curve through the intensities, and some difference in sharpness.
        bent = np.sqrt(np.abs(scaled)), scaled**2, ndimage.laplace(scaled, mode="nearest")
        contrast = [np.ones_like(expected), expected**2, *(blurred(each)[index] for each in bent)]
        turns = np.cross(arms, gradient, axis=0)
        self._table = table.pack([*gradient, *turns, *gain_field, *contrast, 0 * expected])
        self._gram = np.zeros((_UNKNOWNS + 1, _UNKNOWNS + 1))
        self._solution = np.zeros(_UNKNOWNS, np.float32)
        self._gain = 1.0

    def fit(
        self,
        volume: Volume,
        start: Floats,
        tolerance_mm: float,
        iterations: int,
        slice_weights: Floats | None = None,
    ) -> Fit:
        """Iterate from `start` until a step moves the head by less than the tolerance."""
        prior = self._prior
        if slice_weights is not None:
            slices = self._slice_positions(start)
            kept = np.interp(slices, np.arange(len(slice_weights)), slice_weights)
            prior = (prior * kept).astype(np.float32)
        matrix, settled, overlap = start, False, 0.0
        self._solution[:] = 0
        for _ in range(iterations):
            overlap = self._sample(volume, matrix, prior)
            step = self._solve(passes=2) if overlap > 0.05 else None
            if step is None:
                break
            distance = math.sqrt(step @ step)
            # A longer step is beyond what a linear model knows, and would only throw the fit off.
            step *= min(1.0, 0.3 * self._radius_mm / (distance + 1e-30))
            step[3:] = np.degrees(step[3:] / self._radius_mm)
            matrix = matrix @ to_matrix(step, self._centre)
            if settled := distance < tolerance_mm:
                break
        return Fit(matrix, settled, self._quality(), overlap)

    def judge(self, volume: Volume, matrix: Floats, settled: bool) -> Fit:
        """Rate a matrix that another estimator found."""
        overlap = self._sample(volume, matrix, self._prior)
        return Fit(matrix, settled, self._quality(), overlap)

    def worst_slice(self, matrix: Floats) -> float:
        """After a fit: the share of outliers in the volume's worst slice, from 0 to 1."""
        counted = self._weights[::3].ravel()
        slices = self._slice_positions(matrix, every=3).ravel().clip(0, self._shape[2]) + 0.5
        slices = slices.astype(np.intp)
        total = np.bincount(slices, counted)
        kept = np.bincount(slices, self._squares[::3].ravel())
        return float(((total - kept) / (total + 0.1 * total.max() + 1e-30)).max())

    def _slice_positions(self, matrix: Floats, every: int = 1) -> Volume:
        """Where each point lies along the volume's own k axis."""
        row = self.grid.in_voxels(matrix)[2].astype(np.float32)
        return np.asarray((row[:3] @ self._points[::every] + row[3])[:, None])

    def _sample(self, volume: Volume, matrix: Floats, prior: Volume) -> float:
        """Read the volume at the reference's points. Returns the share of them in view."""
        in_voxels = self.grid.in_voxels(matrix)
        self._resampler.resample(volume, in_voxels @ self._from_box, self._moved, hold=True)
        table.gather(self._blur(self._moved), self._voxels, self._values.reshape(-1))
        in_view = table.weigh_faces(self._points, prior, in_voxels, self._shape, self._weights)
        self._gain = table.enter_data(self._values, self._weights, _BRIGHTNESS, self._table)
        return in_view / self._full

    def _solve(self, passes: int) -> Floats | None:
        """The step that brings the sampled volume onto the reference, if there is one."""
        self._solution[:6] = 0
        for _ in range(passes):
            noise = table.residual_scale(self._table, self._weights, self._solution, self._squares)
            table.weighted_gram(
                self._table, self._weights, self._squares, CUTOFF * noise, self._gram
            )
            if not self._gram[0, 0] > 0 or not np.isfinite(self._gram).all():
                return None
            normal = self._gram[:-1, :-1] * _RIDGE + _FLOOR
            self._solution[:] = np.linalg.solve(normal, self._gram[:-1, -1])
        return -self._solution[:6].astype(np.float64)

    def _quality(self) -> float:
        return self._match.quality(self._values.reshape(-1), self._gain, self._weights.reshape(-1))


def _bounding_box(mask: Pixels) -> tuple[slice, ...]:
    if not mask.any():
        raise UnusableError("the weights are zero all over the head")
    sides = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    return tuple(slice(max(side[0] - _MARGIN, 0), side[-1] + 1 + _MARGIN) for side in sides)


def _steps(grid: Grid) -> Shape:
    """Thin every axis but one of thick or few slices, which has no detail to spare.

    The axis is picked by its geometry, not its place, so the order of storage does not matter.
    """
    ranks = [(round(mm, 3), -n) for mm, n in zip(grid.voxel_mm.tolist(), grid.shape, strict=True)]
    i, j, k = (
        1 if -rank[1] < 20 or (rank == max(ranks) and (rank[0] > 2.6 or -rank[1] <= 48)) else 2
        for rank in ranks
    )
    return i, j, k
