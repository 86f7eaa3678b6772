"""rtreg's own results: a table for people, the matrices for programs, and a summary."""

import json
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

from rtreg.geometry.rigid import PARAMETERS
from rtreg.quality.measures import Measures
from rtreg.quality.motion import Motion

FORMAT_VERSION = 1
TABLE, MATRICES, SUMMARY = "motion.tsv", "motion.world.txt", "motion.json"
_OF_MOTION = ("index", *PARAMETERS, "fd_mm", "quality", "status", "reason")
_OF_MEASURES = [f.name for f in fields(Measures) if f.name not in ("index", "regions")]
_MATRIX = " ".join(["%.10f"] * 16) + "\n"


def table_header(regions: Iterable[int]) -> str:
    return "\t".join([*_OF_MOTION, *_OF_MEASURES, *(f"region_{n}" for n in regions)]) + "\n"


def table_row(motion: Motion, measures: Measures) -> str:
    """A line of the table. What was not measured is n/a, as in BIDS."""
    values = [getattr(motion, name) for name in _OF_MOTION]
    values += [getattr(measures, name) for name in _OF_MEASURES]
    return "\t".join(map(_cell, [*values, *(measures.regions or {}).values()])) + "\n"


def matrix_row(motion: Motion) -> str:
    """A line of the matrices: H row by row, or 16 times nan."""
    if motion.matrix is None:
        return " ".join(["nan"] * 16) + "\n"
    return _MATRIX % tuple(motion.matrix.ravel().tolist())


def summary_text(run: dict[str, Any], alerts: list[dict[str, Any]]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION, **run, "alerts": alerts}, indent=2) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6f}"
    if isinstance(value, list):
        return " ".join(map(str, value)) or "none"
    return "n/a" if value is None else str(value)
