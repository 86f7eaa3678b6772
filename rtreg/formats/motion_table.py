"""rtreg's own motion files: a table for people, and the matrices for programs."""

from rtreg.geometry.rigid import PARAMETERS
from rtreg.quality.motion import Motion

COLUMNS = ("index", *PARAMETERS, "fd_mm", "quality", "status", "reason")
TABLE_HEADER = "\t".join(COLUMNS) + "\n"


def table_row(motion: Motion) -> str:
    """A line of motion.tsv. What was not measured is n/a, as in BIDS."""
    values = (getattr(motion, column) for column in COLUMNS)
    cells = ("n/a" if v is None else f"{v:.6f}" if isinstance(v, float) else str(v) for v in values)
    return "\t".join(cells) + "\n"


def matrix_row(motion: Motion) -> str:
    """A line of motion.world.txt: H row by row, or 16 times nan."""
    if motion.matrix is None:
        return " ".join(["nan"] * 16) + "\n"
    return " ".join(f"{value:.10f}" for value in motion.matrix.ravel().tolist()) + "\n"
