"""Runs the passes of a plan, from the source through two scratch blocks to the output."""

import numpy as np

from rtreg.geometry.grid import Floats, Volume
from rtreg.resample.jit import BOOL, FLOAT, INT, address, array, helper, kernel
from rtreg.resample.memory import strides
from rtreg.resample.plan import AXIS, CROP, CROP_SIZE, SIZE, STEP, Ints
from rtreg.resample.polynomial import Block, shear_columns, shear_rows

_Laid = tuple[int, int, int, int, int, int]  # the address, three sizes, and two strides


@helper
def _scratch(layout: Ints, number: int, memory: Volume) -> _Laid:
    ni, nj, nk = layout[number, SIZE], layout[number, SIZE + 1], layout[number, SIZE + 2]
    row, plane = strides(ni, nj)
    return address(memory) + number % 2 * memory.strides[0], ni, nj, nk, row, plane


@helper
def _block(laid: _Laid, swapped: bool) -> Block:
    start, ni, nj, nk, row, plane = laid
    return (start, ni, nk, plane, row) if swapped else (start, ni, nj, row, plane)


@kernel(
    INT,
    array("float32", 3, "A"),
    array("float32", 3, "A", written=True),
    array("float32", 2, written=True),
    array("intp", 2),
    array("float64", 2),
    array("float32", 3),
    BOOL,
    *[FLOAT] * 2,
    *[INT] * 5,
)
def run_passes(
    source: Volume,
    out: Volume,
    memory: Volume,
    layout: Ints,
    shifts: Floats,
    filters: Volume,
    hold: bool,
    low: float,
    high: float,
    count: int,
    first: int,
    stop: int,
    part: int,
    parts: int,
) -> int:
    """Do one of several equal parts of the passes from `first` to `stop`, out of `count`.

    The first of four passes uses filter 0, and any other the filter that its step numbers. If the
    two rows of `memory` are too short, nothing is done and the length that they need is returned.
    """
    needed = 0
    for number in range(count - 1):
        laid = _scratch(layout, number, memory)
        needed = max(needed, laid[3] * laid[5] // 4)
    if needed > memory.shape[1]:
        return needed

    crop = layout[4]
    start = address(source)
    for n in range(3):
        start += crop[CROP + n] * source.strides[n]
    ni, nj, nk = crop[CROP_SIZE], crop[CROP_SIZE + 1], crop[CROP_SIZE + 2]
    whole = start, ni, nj, nk, source.strides[1], source.strides[2]
    result = address(out), out.shape[0], out.shape[1], out.shape[2], out.strides[1], out.strides[2]
    for number in range(first, stop):
        axis, step, final = layout[number, AXIS], layout[number, STEP], number == count - 1
        before = whole if number == 0 else _scratch(layout, number - 1, memory)
        after = result if final else _scratch(layout, number, memory)
        planes = after[2] if axis == 2 else after[3]
        arguments = (
            _block(before, axis == 2),
            _block(after, axis == 2),
            filters[0 if number == 0 and count == 4 else step],
            shifts[number],
            step,
            hold,
            low if final else -np.inf,
            high if final else np.inf,
            planes * part // parts,
            planes * (part + 1) // parts,
        )
        if axis == 0:
            shear_rows(*arguments)
        else:
            shear_columns(*arguments)
    return 0
