"""Read recorded head motion: fMRIPrep confounds tables and MCFLIRT .par files.

Both hold FSL's parameters, which are the correction and not the motion, along the voxel axes of
the recorded image. That image is taken to be axial, where FSL's axes point left, front and up.
"""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rtreg.errors import InputError
from rtreg_sim.common import Floats

# In the order of a .par file: radians, then millimetres.
_COLUMN_NAMES = (
    ("rot_x", "rot_y", "rot_z", "trans_x", "trans_y", "trans_z"),
    ("rotx", "roty", "rotz", "x", "y", "z"),
)
_MISSING = ("", "n/a", "na", "nan")
# No head turns this far in a coil, so a larger value is in degrees or millimetres.
_LARGEST_TURN_RAD = 0.6
_FORMATS = "give an fMRIPrep confounds table or an MCFLIRT .par file"

Row = tuple[int, list[str]]


def read_trace(path: Path) -> Floats:
    """(n, 6) poses of the head: x, y, z in mm and rx, ry, rz in degrees."""
    if path.name.startswith("rp_") or path.suffix.lower() == ".1d":
        raise InputError(f"{path} is named like SPM's or AFNI's parameters; {_FORMATS}")
    rows = _six_columns(path, _rows(_text(path)))
    values = np.array([[_number(path, line, cell) for cell in cells] for line, cells in rows])
    # A table may leave out the first volume's values: that volume then lies as the next does.
    if len(values) > 1 and np.isnan(values[0]).all():
        values[0] = values[1]
    for (line, _), row in zip(rows, values, strict=True):
        if not np.isfinite(row).all():
            raise InputError(f"{path}, line {line}: a value is missing; fill it in or drop the row")
        if np.abs(row[:3]).max() > _LARGEST_TURN_RAD:
            raise InputError(
                f"{path}, line {line}: the turns are too large for radians; {_FORMATS}"
            )
    return _poses(values)


def _poses(fsl: Floats) -> Floats:
    flip = np.diag([-1.0, 1.0, 1.0])
    correction = flip @ Rotation.from_euler("XYZ", -fsl[:, :3]).as_matrix() @ flip
    turns = Rotation.from_matrix(correction).inv()
    return np.hstack([-turns.apply(fsl[:, 3:] @ flip), turns.as_euler("xyz", degrees=True)])


def _text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the path") from None
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # All that is read is ASCII, so a stray byte from a code page can only be in an unused cell.
    return raw.decode(encoding, errors="replace").replace("\0", "\ufffd")


def _rows(text: str) -> list[Row]:
    """The cells of every line that holds any, with its number."""
    lines = enumerate(text.splitlines(), start=1)
    return [(number, cells) for number, line in lines if any(cells := _cells(line))]


def _cells(line: str) -> list[str]:
    # A spreadsheet's #REF! is a spoiled row, which must not vanish as a comment.
    if re.match(r"\s*#+(\s|$)", line):
        return []
    for delimiter in "\t;,":
        if delimiter in line.strip():
            cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter))
            return [cell.strip() for cell in cells]
    return line.split()


def _six_columns(path: Path, rows: list[Row]) -> list[Row]:
    for position, (_, cells) in enumerate(rows[:-1]):
        header = [cell.lower() for cell in cells]
        for names in _COLUMN_NAMES:
            if set(names) <= set(header):
                return _named_columns(path, rows[position + 1 :], header, names)
    rows = [(line, [cell for cell in cells if cell]) for line, cells in rows]
    if not rows or len(rows[0][1]) != 6 or rows[0][1][0][0].isalpha():
        raise InputError(f"{path} has no rows of six motion parameters; {_FORMATS}")
    for line, cells in rows:
        if len(cells) != 6:
            raise InputError(f"{path}, line {line}: {len(cells)} values, not 6; mend that row")
    return rows


def _named_columns(
    path: Path, rows: list[Row], header: list[str], names: tuple[str, ...]
) -> list[Row]:
    for name in names:
        if header.count(name) > 1:
            raise InputError(f"{path} has two columns named {name}; remove one")
    columns = [header.index(name) for name in names]
    for line, cells in rows:
        if len(cells) <= max(columns) or any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} values under {len(header)} names; mend that row"
            )
    return [(line, [cells[column] for column in columns]) for line, cells in rows]


def _number(path: Path, line: int, cell: str) -> float:
    if cell.lower() in _MISSING:
        return math.nan
    try:
        return float(cell.replace("−", "-"))
    except ValueError:
        raise InputError(
            f"{path}, line {line}: {cell[:40]!r} is not a number; write it like -0.25"
        ) from None
