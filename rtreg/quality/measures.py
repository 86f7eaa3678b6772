"""What is measured about a volume once its motion is out."""

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Measures:
    """One volume's quality. What could not be measured, or was not asked for, is None.

    docs/measures.md defines each.
    """

    index: int
    fd_jenkinson_mm: float | None = None
    fd_filtered_mm: float | None = None
    enorm: float | None = None
    distance_mm: float | None = None
    max_displacement_mm: float | None = None
    from_first_run_mm: float | None = None
    dvars: float | None = None
    global_signal: float | None = None
    drift_percent: float | None = None
    tsnr: float | None = None
    spoiled_slices: list[int] | None = None
    response: float | None = None
    task_motion_r: float | None = None
    regions: dict[str, float | None] | None = None
    """The mean of the aligned volume in each region, by its label."""
    latency_ms: float | None = None
    backlog: int | None = None
    within_mm: float | None = None


def measures_from(values: dict[str, Any]) -> Measures:
    """Read a record, passing over the fields that a later version may have added."""
    return Measures(**{f.name: values[f.name] for f in fields(Measures) if f.name in values})
