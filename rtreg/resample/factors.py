"""The shear-resize factorisations of Chen, Hao and Yu, for any non-singular affine map.

As in `shears`, a matrix M is in voxel indices and resamples as out(v) = in(M·v). Axes are named as
the source names them: a chain's `pivot` says which axis of the output each one becomes. A flip is
a resize by a negative scale.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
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
# In source voxels: the most that samples may be apart, and how close a finer grid puts them.
_COARSE, _FINE = 1.08, 0.85
_LONG_LOSS = 0.1  # of a resize through a long filter, beside a shear's
_ALLOWED = 1.12  # for an axis: a shear and such a resize, at a slight slant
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


@dataclass(frozen=True)
class Chain:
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

    @cached_property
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

    def orders(self, order: int) -> list[int]:
        """Each pass's polynomial. Where an axis would lose too much, its resizes have a longer one.

        Not so with linear, which promises never to overshoot.
        """
        lost = [0.0] * 3
        for each, loss in zip(self.passes, self._losses(order), strict=True):
            lost[each.axis] += loss
        return [
            2 * order + 5 if order > 1 and each.scale != 1 and lost[each.axis] > _ALLOWED else order
            for each in self.passes
        ]

    def loss(self, order: int) -> float:
        """The detail that is lost, where one interpolation along a source axis loses 1."""
        pairs = zip(self._losses(order), self.orders(order), strict=True)
        return sum(loss if own == order else _LONG_LOSS * loss for loss, own in pairs)

    def is_faithful(self, order: int, axes: int) -> bool:
        """Whether it loses about as little as interpolating in one step along that many axes."""
        return max(self.spacings) <= _COARSE and self.loss(order) <= _ALLOWED * axes

    def _losses(self, order: int) -> list[float]:
        """They add, since each pass dulls the same detail."""
        return [spacing ** (order + 1) for spacing in self.spacings]


def candidates(matrix: Floats, centre: Floats) -> list[Chain]:
    """The few chains that are worth comparing. `centre` is the middle of the output."""
    pivots = _best_pivots(matrix[:3, :3].tolist())
    chains = [three_shears(matrix, pivot, order) for pivot, order in pivots]
    chains += _refined(matrix, chains[0], pivots[0][1])

    # The cheapest resize to choose is along one axis, or none at all.
    pivot = pivots[0][0]
    square = matrix[:3, pivot]
    signs = np.where(square.diagonal() < 0, -1.0, 1.0)
    volume = float(np.linalg.det(square) * signs.prod())
    volume = _tidy(volume) or volume
    for axis in range(1 if volume == 1 else 3):
        scales = signs.copy()
        scales[axis] *= volume
        if chain := four_shears(matrix, pivot, scales, centre):
            chains.append(chain)
    return chains


def three_shears(matrix: Floats, pivot: Axes, order: Axes) -> Chain:
    """One shear along each axis in `order`, and the resize that this leaves.

    It is Gaussian elimination, whose pivots are the scales. Each axis is resized beside its own
    shear, and shrunk only after it. No later pass reads across that axis, so none lacks detail.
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


def _refined(matrix: Floats, chain: Chain, order: Axes) -> list[Chain]:
    """Three shears of a source that is first enlarged along one axis, two, or all three.

    Lines at a slant meet the source's voxels further apart than its own axes do, and would alias.
    """
    slants, scales = [0.0] * 3, [1.0] * 3
    for each, spacing in zip(chain.passes, chain.spacings, strict=True):
        slants[each.axis] = max(slants[each.axis], spacing)
        scales[each.axis] *= abs(each.scale)
    chains, finer = [], np.ones(4)
    for axis in sorted(range(3), key=lambda n: -slants[n]):
        if slants[axis]:
            # If the axis is to be enlarged by more anyway, one resize does both.
            merged = 1 / scales[axis] if scales[axis] > _FINEST_FIRST else 0
            finer[axis] = max(slants[axis] / _FINE, merged)
            first = [Pass(n, 1 / by, _LEVEL, 0.0) for n, by in enumerate(finer.tolist()) if by > 1]
            rest = three_shears(finer[:, None] * matrix, chain.pivot, order)
            chains.append(Chain(first + rest.passes, chain.pivot))
    return chains


def is_whole(matrix: Floats) -> bool:
    """Whether a map takes voxels onto voxels, as nearly as a header's float32 can tell."""
    error = np.abs(matrix - matrix.round())
    return bool(error[..., :3].max() < 1e-6 and error[..., 3].max() < 1e-4)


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
