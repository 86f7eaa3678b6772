"""Notices that the head moved during the reference, from the same motion in every volume."""

from collections import deque

import numpy as np

from rtreg.geometry.grid import Floats
from rtreg.quality.displacement import rms_displacement, widest_displacement

_STILL_MM = 0.3  # one volume with less than this within it clears the reference
_ALIKE = 0.45  # of the least motion within a volume so far
_REMEMBERED = 4  # volumes, among which one is likely to be at the same point of a breath


class Recurrence:
    def __init__(self, centre: Floats) -> None:
        self._centre, self._recent = centre, deque[Floats](maxlen=_REMEMBERED)
        self.least_mm = np.inf

    def recurs(self, poses: Floats) -> bool:
        """Whether the poses of a volume's groups repeat a recent volume's. NaN is unmeasured."""
        measured = ~np.isnan(poses[:, 0, 0])
        if self.least_mm <= _STILL_MM or 2 * measured.sum() <= len(poses):
            return False
        self.least_mm = min(self.least_mm, widest_displacement(poses[measured], self._centre))
        apart_mm = min((self._apart_mm(poses, each) for each in self._recent), default=np.inf)
        self._recent.append(poses)
        return self.least_mm > _STILL_MM and apart_mm < _ALIKE * self.least_mm

    def _apart_mm(self, one: Floats, other: Floats) -> float:
        both = ~np.isnan(one[:, 0, 0] + other[:, 0, 0])
        changes = one[both] @ np.linalg.inv(other[both])
        # A steady drift gives each volume the same ramp, but no two are in the same place.
        offset_mm = rms_displacement(np.eye(4), changes[len(changes) // 2], self._centre)
        return max(widest_displacement(changes, self._centre), 0.6 * offset_mm)
