"""One shear with Lagrange interpolation, in vector instructions.

Arrays are indexed [i, j, k] and contiguous along i, and a vector always holds neighbours along i.
Every order runs through the same eight taps, with zeros for those it does not use: memory, not
arithmetic, sets the pace. Each read is checked against the source's extent, so no shift, however
wild, leaves the arrays.
"""

from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import polynomial

from rtreg.geometry.grid import Volume
from rtreg.resample.jit import BOOL, FLOAT, INT, VOID, address, array, helper, kernel
from rtreg.resample.simd import (
    LANES,
    Vector,
    clamp,
    floor,
    fma,
    lane,
    lane_numbers,
    load,
    load_where,
    prefetch,
    splat,
    store,
    store_where,
    where,
    windows,
)

ORDERS = {"linear": 1, "cubic": 3, "quintic": 5, "heptic": 7}
BEFORE = 3  # the first tap lies this far before the voxel at or below the wanted position
_FAR = 1e9  # shifts are cut to this, so that they fit an integer
_Taps: TypeAlias = tuple[Vector, ...]


@cache
def tap_polynomials(order: int) -> Volume:
    """[p, t]: the coefficient of fraction**p in the weight of tap t."""
    table = np.zeros((8, LANES), np.float32)
    nodes = list(range(-(order // 2), order // 2 + 2))
    for node in nodes:
        others = [other for other in nodes if other != node]
        scale = np.prod([node - other for other in others])
        table[: order + 1, node + BEFORE] = polynomial.polyfromroots(others) / scale
    return table


_SHEAR = (
    VOID,
    array("float32", 3, "A"),
    array("float32", 3, "A", written=True),
    array("float32", 2),
    *[FLOAT] * 3,
    BOOL,
    *[FLOAT] * 2,
    *[INT] * 2,
)


@helper
def _along_row(row: int, at: int, length: int, left: Any, right: Any) -> Vector:
    if 0 <= at <= length - LANES:
        return load(row + 4 * at)
    index = splat(at) + lane_numbers()
    inside = (index >= splat(0)) & (index < splat(length))
    return load_where(row + 4 * at, inside, where(index < splat(0), splat(left), splat(right)))


@helper
def _eight_taps(w: _Taps, v: _Taps) -> Vector:
    near = fma(w[3], v[3], fma(w[2], v[2], fma(w[1], v[1], w[0] * v[0])))
    far = fma(w[4], v[4], fma(w[5], v[5], fma(w[6], v[6], w[7] * v[7])))
    return near + far


@helper
def _row_weights(taps: Volume, fraction: float) -> _Taps:
    """The weights for one fraction: worked out with a tap per lane, then spread."""
    w = load(address(taps) + 7 * LANES * 4)
    for power in range(6, -1, -1):
        w = fma(w, splat(fraction), load(address(taps) + power * LANES * 4))
    return (
        splat(lane(w, 0)),
        splat(lane(w, 1)),
        splat(lane(w, 2)),
        splat(lane(w, 3)),
        splat(lane(w, 4)),
        splat(lane(w, 5)),
        splat(lane(w, 6)),
        splat(lane(w, 7)),
    )


@kernel(*_SHEAR)
def shear_rows(
    source: Volume,
    out: Volume,
    taps: Volume,
    per_j: float,
    per_k: float,
    offset: float,
    hold: bool,
    low: float,
    high: float,
    first: int,
    stop: int,
) -> None:
    """out[i, j, k] = source[i + per_j·j + per_k·k + offset, j, k], for k from first to stop.

    Past its ends a row is zero or, with `hold`, keeps its end values. Results are cut to
    [low, high].
    """
    length, width = source.shape[0], out.shape[0]
    lows, highs = splat(low), splat(high)
    tail = lane_numbers() < splat(width % LANES)
    for k in range(first, stop):
        for j in range(out.shape[1]):
            shift = min(max(per_j * j + per_k * k + offset, -_FAR), _FAR)
            whole = np.floor(shift)
            weights = _row_weights(taps, shift - whole)
            row = address(source) + j * source.strides[1] + k * source.strides[2]
            to = address(out) + j * out.strides[1] + k * out.strides[2]
            left = source[0, j, k] if hold else np.float32(0)
            right = source[length - 1, j, k] if hold else np.float32(0)
            at = int(whole) - BEFORE
            here = _along_row(row, at, length, left, right)
            for i in range(0, width, LANES):
                ahead = _along_row(row, at + i + LANES, length, left, right)
                value = clamp(_eight_taps(weights, windows(here, ahead)), lows, highs)
                prefetch(row + 4 * i + 4 * source.strides[1])
                prefetch(to + 4 * i + 4 * out.strides[1])
                if i + LANES <= width:
                    store(to + 4 * i, value)
                else:
                    store_where(to + 4 * i, tail, value)
                here = ahead


@helper
def _weight(taps: Volume, tap: int, fraction: Vector) -> Vector:
    weight = splat(taps[7, tap])
    for power in range(6, -1, -1):
        weight = fma(weight, fraction, splat(taps[power, tap]))
    return weight


@helper
def _column_weights(taps: Volume, fraction: Vector, early: Vector) -> _Taps:
    """Nine weights: `early` lanes use taps 0 to 7, and the others, a voxel further on, 1 to 8."""
    w0, w1 = _weight(taps, 0, fraction), _weight(taps, 1, fraction)
    w2, w3 = _weight(taps, 2, fraction), _weight(taps, 3, fraction)
    w4, w5 = _weight(taps, 4, fraction), _weight(taps, 5, fraction)
    w6, w7 = _weight(taps, 6, fraction), _weight(taps, 7, fraction)
    return (
        where(early, w0, splat(0)),
        where(early, w1, w0),
        where(early, w2, w1),
        where(early, w3, w2),
        where(early, w4, w3),
        where(early, w5, w4),
        where(early, w6, w5),
        where(early, w7, w6),
        where(early, splat(0), w7),
    )


@helper
def _down_column(column: tuple[int, int, int, bool], at: int, mask: Vector, full: bool) -> Vector:
    top, stride, length, hold = column
    if not 0 <= at < length:
        if not hold:
            return splat(0)
        at = 0 if at < 0 else length - 1
    return load(top + at * stride) if full else load_where(top + at * stride, mask, splat(0))


@helper
def _walk(
    column: tuple[int, int, int, bool],
    at: int,
    target: tuple[int, int, int],
    w: _Taps,
    limits: _Taps,
    ahead: tuple[int, int],
    mask: Vector,
    full: bool,
) -> None:
    """Slide nine vectors down a block of columns in registers: one load for each output."""
    to, stride, count = target
    v0, v1 = _down_column(column, at, mask, full), _down_column(column, at + 1, mask, full)
    v2, v3 = _down_column(column, at + 2, mask, full), _down_column(column, at + 3, mask, full)
    v4, v5 = _down_column(column, at + 4, mask, full), _down_column(column, at + 5, mask, full)
    v6, v7 = _down_column(column, at + 6, mask, full), _down_column(column, at + 7, mask, full)
    for n in range(count):
        v8 = _down_column(column, at + 8 + n, mask, full)
        value = fma(w[8], v8, _eight_taps(w, (v0, v1, v2, v3, v4, v5, v6, v7)))
        value = clamp(value, limits[0], limits[1])
        prefetch(ahead[0] + n * column[1])
        prefetch(ahead[1] + n * stride)
        if full:
            store(to + n * stride, value)
        else:
            store_where(to + n * stride, mask, value)
        v0, v1, v2, v3, v4, v5, v6, v7 = v1, v2, v3, v4, v5, v6, v7, v8


@kernel(*_SHEAR)
def shear_columns(
    source: Volume,
    out: Volume,
    taps: Volume,
    per_i: float,
    per_k: float,
    offset: float,
    hold: bool,
    low: float,
    high: float,
    first: int,
    stop: int,
) -> None:
    """out[i, j, k] = source[i, j + per_i·i + per_k·k + offset, k]; otherwise as `shear_rows`.

    For a shear along k, swap the last two axes of both arrays.
    """
    width = out.shape[0]
    limits = splat(low), splat(high)
    for k in range(first, stop):
        for i in range(0, width, LANES):
            top = address(source) + 4 * i + k * source.strides[2]
            to = address(out) + 4 * i + k * out.strides[2]
            column = top, source.strides[1], source.shape[1], hold
            target = to, out.strides[1], out.shape[1]
            # The processor cannot guess a walk down columns, so the next block is asked for.
            if i + LANES < width:
                ahead = top + 4 * LANES, to + 4 * LANES
            else:
                ahead = top - 4 * i + source.strides[2], to - 4 * i + out.strides[2]

            shift = min(max(per_i * i + per_k * k + offset, -_FAR), _FAR)
            base = np.floor(shift)
            shifts = fma(lane_numbers(), splat(per_i), splat(shift - base))
            whole = floor(shifts)
            lanes = min(LANES, width - i)
            ends = int(lane(whole, 0)), int(lane(whole, lanes - 1))
            least, most = min(ends), max(ends)
            # One walk serves lanes whose whole shifts differ by one; steep shears take several.
            for step in range(least, most + 1, 2):
                weights = _column_weights(taps, shifts - whole, whole < splat(step + 1))
                mask = (whole >= splat(step)) & (whole < splat(step + 2))
                mask = mask & (lane_numbers() < splat(lanes))
                at = int(base) + step - BEFORE
                if lanes == LANES and step == least:
                    _walk(column, at, target, weights, limits, ahead, mask, True)
                else:
                    _walk(column, at, target, weights, limits, ahead, mask, False)
