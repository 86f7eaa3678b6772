"""What an estimator returns, and when that can be trusted."""

from dataclasses import dataclass

from rtreg.geometry.grid import Floats

# docs/performance.md gives the measurements that these two limits rest on.
MIN_QUALITY = 0.8
MIN_OVERLAP = 0.4
POORER = 0.95  # of the last good quality: below it, a search may find something better
NOT_CONVERGED = "the fit did not converge"


@dataclass(frozen=True, eq=False)
class Fit:
    matrix: Floats
    settled: bool
    """The iteration converged."""
    quality: float
    """The correlation of the aligned volume's edges with the reference's."""
    overlap: float
    """The share of the reference's head that the volume covers."""
    slices: Floats | None = None
    """From a 2D method: the pose and status of each slice, as a `PoseLog` holds them."""
    if_unsettled: str = NOT_CONVERGED

    @property
    def doubt(self) -> str | None:
        """Why the matrix must not be shown as the head's position, if there is a reason."""
        if self.overlap < MIN_OVERLAP:
            return f"only {self.overlap:.0%} of the reference's head is in view"
        if not self.quality >= MIN_QUALITY:
            return f"the volume does not match the reference (quality {self.quality:.2f})"
        if not self.settled:
            return self.if_unsettled
        return None


class UnusableError(Exception):
    """A volume holds nothing to fit. The message is the reason given in its record."""
