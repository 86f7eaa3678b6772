"""The shear-resize factorisations of Chen, Hao and Yu, for any non-singular affine map.

As in `shears`, a matrix M is in voxel indices and resamples as out(v) = in(M·v). Axes are named as
the source names them: a chain's `pivot` says which axis of the output each one becomes. A flip is
a resize by a negative scale.
"""

import math
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from rtreg.geometry.grid import Floats
from rtreg.resample.shears import TOLERANCE, factorise

Axes = tuple[int, ...]
_ORDERS = list(permutations(range(3)))
_LEVEL = (0.0, 0.0, 0.0)
# An enlargement goes before its axis's shear, unless it would make the sheared lines very long.
_FINEST_FIRST = 0.25
# Samples further apart than this, in source voxels, alias enough to try a finer grid.
_COARSE = 1.15
_TRIED = 3  # of the 36 pivots and orders of three shears


class Pass(NamedTuple):
    """out(x) = in(x with scale·x[axis] + slopes·x + offset in place of x[axis]).

    A shear has the scale 1, and a resize has no slopes.
    """

    axis: int
    scale: float
    slopes: tuple[float, ...]
    offset: float

    @property
    def is_exact(self) -> bool:
        """Whether it only copies samples."""
        return self.scale % 1 == 0 and self.offset % 1 == 0 and not any(self.slopes)


class Chain(NamedTuple):
    passes: list[Pass]
    """In the order in which the image meets them. Every axis has at least one."""
    pivot: Axes

    def product(self) -> Floats:
        """The matrix that the chain applies."""
        matrix = np.eye(4)
        for axis, scale, slopes, offset in self.passes:
            column = matrix[:, axis].copy()
            matrix += np.outer(column, (*slopes, offset))
            matrix[:, axis] = scale * column
        return matrix[:, [*np.argsort(self.pivot), 3]]

    def spacings(self) -> list[float]:
        """How far apart, in source voxels, the samples lie between which each pass reads."""
        edges, found = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]], []
        for each in self.passes:
            x, y, z = edges[each.axis]
            found.append(0.0 if each.is_exact else math.hypot(x, y, z))
            edges = [
                [u + slope * x, v + slope * y, w + slope * z]
                for (u, v, w), slope in zip(edges, each.slopes, strict=True)
            ]
            edges[each.axis] = [each.scale * x, each.scale * y, each.scale * z]
        return found

    def loss(self, order: int) -> float:
        """The detail that is lost, where one interpolation along a source axis loses 1.

        A polynomial's error grows as the spacing to the power of its order plus one. For the
        finest detail it grows no faster than a cubic's, and the passes' errors are independent.
        """
        return math.hypot(*(spacing ** (min(order, 3) + 1) for spacing in self.spacings()))


def candidates(matrix: Floats, centre: Floats) -> list[Chain]:
    """The few chains that are worth comparing. `centre` is the middle of the output."""
    pivots = _best_pivots(matrix[:3, :3].tolist())
    chains = [three_shears(matrix, pivot, order) for pivot, order in pivots]
    finer = [1.0, 1.0, 1.0]
    for each, spacing in zip(chains[0].passes, chains[0].spacings(), strict=True):
        if spacing > _COARSE:
            finer[each.axis] = max(finer[each.axis], spacing)
    if max(finer) > 1:
        rest = three_shears(np.array([*finer, 1])[:, None] * matrix, *pivots[0])
        first = [Pass(axis, 1 / by, _LEVEL, 0.0) for axis, by in enumerate(finer) if by > 1]
        chains.append(Chain(first + rest.passes, rest.pivot))

    # The cheapest resize to choose is along one axis, or none at all.
    pivot = pivots[0][0]
    square = matrix[:3, pivot]
    signs = np.where(square.diagonal() < 0, -1.0, 1.0)
    volume = _tidy(float(np.linalg.det(square) * signs.prod()))
    for axis in range(1 if volume == 1 else 3):
        scales = signs.copy()
        scales[axis] *= volume
        if chain := four_shears(matrix, pivot, scales, centre):
            chains.append(chain)
    return chains


def three_shears(matrix: Floats, pivot: Axes, order: Axes) -> Chain:
    """One shear along each axis in `order`, and the resize that this leaves.

    It is Gaussian elimination, whose pivots are the scales. Each axis is resized beside its own
    shear, and shrunk only after it. No later pass reads across that axis, so none misses the detail.
    """
    rows = matrix[:3, [*pivot, 3]].tolist()
    for done, axis in ((2, order[2]), (1, order[1])):
        for other in order[:done]:
            share = rows[other][axis] / rows[axis][axis]
            rows[other] = [a - share * b for a, b in zip(rows[other], rows[axis], strict=True)]
            rows[other][axis] = share
    passes = []
    for axis in order:
        scale, offset = _tidy(rows[axis][axis]), rows[axis][3]
        slopes = tuple(0.0 if n == axis else _tidy(rows[axis][n]) for n in range(3))
        resize = Pass(axis, scale, _LEVEL, 0.0)
        if scale == 1 or not any(slopes):
            passes.append(Pass(axis, scale, slopes, _tidy(offset)))
        elif _FINEST_FIRST < abs(scale) < 1:
            passes += [resize, Pass(axis, 1.0, tuple(s / scale for s in slopes), offset / scale)]
        else:
            passes += [Pass(axis, 1.0, slopes, offset), resize]
    return Chain(passes, pivot)


def four_shears(matrix: Floats, pivot: Axes, scales: Floats, centre: Floats) -> Chain | None:
    """With a chosen resize, whose scales must multiply to the pivoted matrix's determinant.

    What enlarges comes before the shears, and what shrinks after them. None if there are no such
    shears, as for a diagonal matrix with other scales.
    """
    before = np.where(np.abs(scales) < 1, scales, 1.0)
    after = scales / before
    rest = matrix[:, [*pivot, 3]] / np.outer([*before, 1], [*after, 1])
    table = np.empty((4, 5))
    factorise(np.ascontiguousarray(rest), np.round(centre[list(pivot)] * after), table)
    if not np.abs(table[:, 1:4]).max() < 1 / math.sqrt(TOLERANCE):
        return None
    shears = [
        Pass(int(axis), 1.0, tuple(map(_tidy, slopes)), _tidy(offset))
        for axis, *slopes, offset in table.tolist()
    ]
    first, last = (
        [Pass(axis, scale, _LEVEL, 0.0) for axis, scale in enumerate(part.tolist()) if scale != 1]
        for part in (before, after)
    )
    chain = Chain(first + shears[: 4 if any(shears[3].slopes) else 3] + last, pivot)
    return chain if np.abs(chain.product() - matrix)[:3, :3].max() < 4 * TOLERANCE else None


def _best_pivots(m: Sequence[Sequence[float]]) -> list[tuple[Axes, Axes]]:
    """The pivots and orders of three shears whose lines are sampled most closely.

    The first shear runs along a source axis, the second within a source plane, and the last along
    an axis of the output. Complete pivoting is among them, so the best is never far from 1.
    """
    found = []
    for a, b, c in _ORDERS:
        for u, v, w in _ORDERS:
            if m[c][w]:
                on_a, on_b = m[a][w] / m[c][w], m[b][w] / m[c][w]
                if along := m[b][v] - on_b * m[c][v]:
                    across = (m[a][v] - on_a * m[c][v]) / along
                    slant = on_a * on_a + on_b * on_b + across * across
                    pivot = tuple({a: u, b: v, c: w}[axis] for axis in range(3))
                    found.append((slant, pivot, (a, b, c)))
    found.sort()
    return [(pivot, order) for slant, pivot, order in found[:_TRIED] if slant < 4]


def _tidy(number: float) -> float:
    """Without the rounding that headers leave, which would cost a pass."""
    whole = round(number)
    return float(whole) if abs(number - whole) < TOLERANCE / 4 else number
