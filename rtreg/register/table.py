"""Kernels for reweighted least squares on a table of points.

A table is float32 [block, row, lane]: each block holds LANES points, and each row one quantity.
Its last row is the data, and the others are the regressors.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from rtreg.geometry.grid import Floats, Volume
from rtreg.resample.jit import FLOAT, INT, VOID, address, array, helper, kernel
from rtreg.resample.simd import LANES, Vector, clamp, fma, load, splat, store, total

Indices: TypeAlias = NDArray[np.uint32]
_Four: TypeAlias = tuple[Vector, Vector, Vector, Vector]

_BYTES = 4 * LANES
_CHUNK = 32  # blocks summed in float32 while they are in the first-level cache
# Interpolation has to invent what lies beyond a face. Between these distances from one, in
# voxels, a point's weight rises from nothing to all.
FADE = 0.5, 1.5
# E[u / (1 + u)] for the square u of a standard normal variable.
_NORMAL_LOSS = 0.3443


def pack(rows: list[NDArray[np.floating]]) -> Volume:
    """Lay out equally long rows as a table, with zeros to fill the last block."""
    whole, rest = divmod(len(rows[0]), LANES)
    size = (whole + 1) * len(rows) * LANES
    memory = np.zeros(size + LANES, np.float32)
    table = memory[-memory.ctypes.data // 4 % LANES :][:size].reshape(-1, len(rows), LANES)
    for number, row in enumerate(rows):
        table[:whole, number] = row[: whole * LANES].reshape(-1, LANES)
        table[whole, number, :rest] = row[whole * LANES :]
    return table


@helper
def _row(table: Volume, block: int, row: int) -> int:
    rows: int = table.shape[1]
    return address(table) + (block * rows + row) * _BYTES


@helper
def _fade(m: Floats, axis: int, size: float, i: Vector, j: Vector, k: Vector) -> Vector:
    at = fma(splat(m[axis, 2]), k, splat(m[axis, 3]))
    at = fma(splat(m[axis, 0]), i, fma(splat(m[axis, 1]), j, at))
    depth = clamp(at, splat(-1), splat(size - 1) - at)
    return clamp((depth - splat(FADE[0])) * splat(1 / (FADE[1] - FADE[0])), splat(0), splat(1))


@kernel(
    FLOAT,
    array("float32", 3),
    array("float32", 3),
    array("float64", 2),
    array("float64", 1),
    array("float32", 3, written=True),
)
def weigh_faces(points: Volume, prior: Volume, m: Floats, shape: Floats, out: Volume) -> float:
    """Fade the weights of points (rows i, j, k) that `m` takes near a face. Returns their sum."""
    summed = splat(0)
    for block in range(len(points)):
        at = _row(points, block, 0)
        i, j, k = load(at), load(at + _BYTES), load(at + 2 * _BYTES)
        fade = _fade(m, 0, shape[0], i, j, k) * _fade(m, 1, shape[1], i, j, k)
        weight = load(_row(prior, block, 0)) * fade * _fade(m, 2, shape[2], i, j, k)
        store(_row(out, block, 0), weight)
        summed = summed + weight
    return float(total(summed))


@kernel(VOID, array("float32", 3, "A"), array("uint32", 2), array("float32", 1, written=True))
def gather(volume: Volume, voxels: Indices, values: Volume) -> None:
    for n in range(len(voxels)):
        values[n] = volume[voxels[n, 0], voxels[n, 1], voxels[n, 2]]


@kernel(FLOAT, array("float32", 3), array("float32", 3), INT, array("float32", 3, written=True))
def enter_data(values: Volume, weights: Volume, model: int, table: Volume) -> float:
    """Make the last row gain·values − row `model`. Returns the gain, which evens out brightness."""
    theirs, ours = splat(0), splat(0)
    for block in range(len(table)):
        weight, value = load(_row(weights, block, 0)), load(_row(values, block, 0))
        expected = load(_row(table, block, model))
        theirs = fma(weight, clamp(value, splat(0) - value, splat(np.inf)), theirs)
        ours = fma(weight, clamp(expected, splat(0) - expected, splat(np.inf)), ours)
    gain = total(ours) / total(theirs)
    for block in range(len(table)):
        difference = splat(gain) * load(_row(values, block, 0)) - load(_row(table, block, model))
        store(_row(table, block, table.shape[1] - 1), difference)
    return float(gain)


@helper
def _residual(table: Volume, block: int, solution: Volume) -> Vector:
    explained = splat(0)
    for row in range(len(solution)):
        explained = fma(splat(solution[row]), load(_row(table, block, row)), explained)
    return load(_row(table, block, len(solution))) - explained


@kernel(
    FLOAT,
    array("float32", 3),
    array("float32", 3),
    array("float32", 1),
    array("float32", 3, written=True),
)
def residual_scale(table: Volume, weights: Volume, solution: Volume, squares: Volume) -> float:
    """Fill in the squared residuals, and return a standard deviation that outliers barely move."""
    weight, spread = splat(0), splat(0)
    for block in range(len(table)):
        residual, w = _residual(table, block, solution), load(_row(weights, block, 0))
        store(_row(squares, block, 0), residual * residual)
        weight = weight + w
        spread = fma(w, clamp(residual, splat(0) - residual, splat(np.inf)), spread)
    # An M-estimate of scale. The floor keeps identical volumes from dividing by zero.
    variance = (total(spread) / total(weight)) ** 2 + 1e-10
    for _ in range(4):
        loss = splat(0)
        for block in range(len(table)):
            square = load(_row(squares, block, 0))
            loss = fma(load(_row(weights, block, 0)), square / (square + splat(variance)), loss)
        variance = variance * (total(loss) / total(weight) / _NORMAL_LOSS) ** 1.5 + 1e-10
    return float(np.sqrt(variance))


@helper
def _add_products(sums: _Four, factor: Vector, rows: _Four) -> _Four:
    return (
        fma(factor, rows[0], sums[0]),
        fma(factor, rows[1], sums[1]),
        fma(factor, rows[2], sums[2]),
        fma(factor, rows[3], sums[3]),
    )


@helper
def _flush(sums: _Four, gram: Floats, row: int, column: int) -> None:
    for n in range(4):
        gram[row, column + n] += total(sums[n])


@kernel(
    VOID,
    array("float32", 3),
    array("float32", 3),
    array("float32", 3, written=True),
    FLOAT,
    array("float64", 2, written=True),
)
def weighted_gram(
    table: Volume, weights: Volume, squares: Volume, cutoff: float, gram: Floats
) -> None:
    """Sum the products of all pairs of rows, of which there must be a multiple of four.

    A point counts for weight / (1 + square / cutoff²), and that replaces its square.
    """
    gram[:] = 0
    inverse = splat(1 / cutoff**2)
    for block in range(len(table)):
        at = _row(squares, block, 0)
        store(at, load(_row(weights, block, 0)) / fma(load(at), inverse, splat(1)))
    for first in range(0, len(table), _CHUNK):
        for row in range(0, len(gram), 4):
            for column in range(row, len(gram), 4):
                s0 = s1 = s2 = s3 = splat(0), splat(0), splat(0), splat(0)
                for block in range(first, min(first + _CHUNK, len(table))):
                    weight = load(_row(squares, block, 0))
                    a, b = _row(table, block, row), _row(table, block, column)
                    rows = load(b), load(b + _BYTES), load(b + 2 * _BYTES), load(b + 3 * _BYTES)
                    s0 = _add_products(s0, weight * load(a), rows)
                    s1 = _add_products(s1, weight * load(a + _BYTES), rows)
                    s2 = _add_products(s2, weight * load(a + 2 * _BYTES), rows)
                    s3 = _add_products(s3, weight * load(a + 3 * _BYTES), rows)
                _flush(s0, gram, row, column)
                _flush(s1, gram, row + 1, column)
                _flush(s2, gram, row + 2, column)
                _flush(s3, gram, row + 3, column)
    for row in range(len(gram)):
        for column in range(row):
            gram[row, column] = gram[column, row]
