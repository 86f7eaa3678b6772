"""3dvolreg's -1Dfile, -dfile and -1Dmatrix_save."""

from pathlib import Path

import numpy as np
from nibabel.orientations import io_orientation

from rtreg.formats.afni_motion import from_afni, to_afni
from rtreg.formats.number_rows import as_text, columns, numbers, six_numbers, square, untitled
from rtreg.formats.space import LPS, Space, each
from rtreg.formats.text import read_text
from rtreg.geometry.grid import Floats, Grid
from rtreg.geometry.rigid import invert

_NAMES = ("roll", "pitch", "yaw", "ds", "dl", "dp")
DFILE_WIDTH = 9


def untilted(grid: Grid) -> Floats:
    """The affine as AFNI takes it: each axis along its nearest anatomical one, from voxel 0."""
    affine = grid.affine.copy()
    affine[:3, :3] = 0
    for axis, (world, sign) in enumerate(io_orientation(grid.affine)):
        affine[int(world), axis] = sign * grid.voxel_mm[axis]
    return affine


def read_parameters(path: Path, space: Space) -> Floats:
    table = untitled(read_text(path), str(path))
    if len(table.rows[0].cells) == DFILE_WIDTH:
        for index, row in enumerate(table.rows):
            if len(row.cells) != DFILE_WIDTH or row.cells[0] != str(index):
                raise table.error(row, f"this is not a -dfile's row for volume {index}; mend it")
        rows = columns(table, range(1, 7))
    elif sorted(table.names) == sorted(_NAMES):
        rows = numbers(table, 6)[:, [table.column(name) for name in _NAMES]]
    else:
        rows = six_numbers(table, True, "degrees", "zxy")
    grid = space.grid
    return each(lambda row: from_afni(row, grid), rows, (4, 4))


def parameters_text(matrices: Floats, space: Space) -> str:
    return as_text(each(lambda matrix: to_afni(matrix, space.grid), matrices, (6,)), "z11.6f")


def read_matrices(path: Path, space: Space) -> Floats:
    table = untitled(read_text(path), str(path))
    # cat_matvec writes one matrix as three rows of four.
    rows = numbers(table, 12, 4) if len(table.rows) == 3 else numbers(table, 12)
    frame = afni_frame(space.grid)
    return invert(frame) @ square(rows) @ frame


def matrices_text(matrices: Floats, space: Space) -> str:
    frame = afni_frame(space.grid)
    return as_text((frame @ matrices @ invert(frame))[:, :3].reshape(-1, 12), "z14.9f")


def afni_frame(grid: Grid) -> Floats:
    """Takes the world to AFNI's untilted LPS."""
    return np.asarray(LPS @ untilted(grid) @ grid.inverse)
