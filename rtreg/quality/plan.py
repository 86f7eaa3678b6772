"""What is known about a run before its first volume."""

from dataclasses import dataclass

from rtreg.errors import InputError
from rtreg.geometry.grid import Pixels
from rtreg.quality.design import Design
from rtreg.quality.steady import MAX_DUMMY_VOLUMES


@dataclass(frozen=True, eq=False)
class Plan:
    """Its images are on the run's grid."""

    reference: int | Pixels | None = None
    """A volume's number, or an image. None is the first steady volume."""
    weights: Pixels | None = None
    dummy_volumes: int | None = None
    """How many come before the steady state. None is to detect them."""
    design: Design | None = None
    labels: Pixels | None = None

    def __post_init__(self) -> None:
        if not 0 <= (self.dummy_volumes or 0) <= MAX_DUMMY_VOLUMES:
            raise InputError(
                f"cannot set {self.dummy_volumes} dummy volumes aside; "
                f"give 0 to {MAX_DUMMY_VOLUMES}"
            )
