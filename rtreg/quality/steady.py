"""Finds where the steady state begins: until then, each volume is dimmer than the one before."""

import numpy as np

from rtreg.geometry.grid import Floats, Pixels

MAX_DUMMY_VOLUMES = 100
_MAX_DETECTED = 20
_FIRST_DROP = 0.035  # a first, unsaturated volume is far brighter; a warming scanner is not
_LATER_DROP = 0.006
_ALIKE = 0.85  # a lesser correlation is a jump or a fault, whose change of brightness says nothing


class SteadyState:
    """Give it the first volumes in order, until it is `settled`."""

    def __init__(self, declared: int | None) -> None:
        self.first = declared or 0
        """The first steady volume, as far as is known."""
        self.settled = declared == 0
        self._declared = declared is not None
        self._before: Floats | None = None
        self._drop: float | None = None

    def add(self, index: int, pixels: Pixels | None) -> bool:
        """Returns whether the steady state now starts here, after volumes that came before it."""
        if self._declared:
            self.settled = index >= self.first
            return self.settled
        self.settled = index >= _MAX_DETECTED
        sample = None if pixels is None else _sample(pixels)
        if sample is None:
            return False
        before, self._before = self._before, sample
        if before is None:
            return False
        drop = _drop(before, sample)
        # The approach is exponential, so each drop is less than the last. A drift's is not.
        least, most = (_FIRST_DROP, 0.8) if self._drop is None else (_LATER_DROP, self._drop)
        if not least < drop < most:
            self.settled = True
            return False
        self.first, self._drop = index, drop
        return True


def _sample(pixels: Pixels) -> Floats | None:
    """Some voxels of each slice, as columns; None if the volume is blank."""
    step = max(min(pixels.shape[:2]) // 32, 1)
    some = pixels[::step, ::step].astype(np.result_type(pixels, np.float64))
    sample = np.abs(some).reshape(-1, pixels.shape[2])
    sample[~(sample < 1e30)] = 0
    return sample if np.ptp(sample) > 0 else None


def _drop(before: Floats, after: Floats) -> float:
    """The share of brightness lost, whatever amount of head is in view.

    A dark slice dims the whole, and a move through the slices dims the typical one, so both must.
    """
    sums = np.array([before.sum(axis=0), after.sum(axis=0)])
    used = (sums > 0.3 * sums.max(axis=1, keepdims=True)).all(axis=0)
    if not used.any() or np.corrcoef(before.ravel(), after.ravel())[0, 1] < _ALIKE:
        return 0.0
    squares = np.array([(each**2).sum(axis=0) for each in (before, after)])
    slices, whole = squares[:, used] / sums[:, used], squares.sum(axis=1) / sums.sum(axis=1)
    return 1 - max(float(np.median(slices[1] / slices[0])), float(whole[1] / whole[0]))
