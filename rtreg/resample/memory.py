"""Volumes laid out for the kernels."""

import math

import numpy as np

from rtreg.geometry.grid import Shape, Volume

_LINE = 16  # float32 values in a cache line


class Scratch:
    """Memory that is laid out anew for each use, and reallocated only to grow."""

    def __init__(self) -> None:
        self._store = np.zeros(0, np.float32)

    def volume(self, shape: Shape, spare: float = 0.3) -> Volume:
        """A volume whose rows start on cache lines. It replaces the one handed out before."""
        # Strides of an odd number of lines spread a column over the whole cache.
        row = math.ceil(shape[0] / _LINE) | 1
        plane = (row * shape[1]) | 1
        needed = plane * shape[2] * _LINE
        if needed > len(self._store):
            block = np.zeros(int(needed * (1 + spare)) + _LINE, np.float32)
            self._store = block[-block.ctypes.data // 4 % _LINE :]
        strides = (4, 4 * _LINE * row, 4 * _LINE * plane)
        return np.ndarray(shape, np.float32, self._store, strides=strides)


def new_volume(shape: Shape) -> Volume:
    """A volume of zeros in memory of its own."""
    return Scratch().volume(shape, spare=0)
