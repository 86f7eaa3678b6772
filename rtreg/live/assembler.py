"""Puts slices together into volumes, and volumes in order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtreg.errors import InputError
from rtreg.geometry.grid import Pixels
from rtreg.live.events import Slices, Start

PATIENCE_S = 2.0  # how long a gap holds up the volumes behind it
MAX_HELD_BYTES = 512 * 2**20
MAX_AHEAD = 1000


@dataclass(frozen=True, eq=False)
class Assembled:
    index: int
    pixels: Pixels | None
    """None if the volume was given up."""
    problem: str | None = None
    received: float | None = None
    """When its last slice reached the server."""


@dataclass(eq=False)
class _Open:
    pixels: Pixels
    have: NDArray[np.bool_]
    begun: float
    touched: float
    received: float | None = None


def capacity(start: Start) -> int:
    """How many volumes may wait in memory."""
    return max(2, MAX_HELD_BYTES // start.volume_bytes)


class Assembler:
    def __init__(self, start: Start) -> None:
        self._shape, self._dtype = start.grid.shape, start.dtype
        self._capacity = capacity(start)
        self._next = 0
        self._open: dict[int, _Open] = {}
        self._given_up: dict[int, NDArray[np.bool_]] = {}
        self._spare: Pixels | None = None

    def have(self, index: int) -> NDArray[np.bool_]:
        """Which slices of a volume have arrived."""
        if index in self._open:
            return self._open[index].have
        return self._given_up.get(index, np.full(self._shape[2], index < self._next))

    def add(self, slices: Slices, now: float) -> bool:
        """Copy in slices. Returns False if they come too late to be registered."""
        index = slices.index
        if index < self._next:
            self.have(index)[slices.span] = True
            return False
        self.require_near(index)
        if index not in self._open:
            pixels, self._spare = self._spare, None
            if pixels is None:
                pixels = np.empty(self._shape, self._dtype, order="F")
            self._open[index] = _Open(pixels, self.have(index), now, now)
        volume = self._open[index]
        volume.pixels[:, :, slices.span] = slices.pixels
        volume.have[slices.span] = True
        volume.touched, volume.received = now, slices.received
        return True

    def require_near(self, index: int) -> None:
        if index > self._next + MAX_AHEAD:
            raise InputError(
                f"volume {index} is far beyond volume {self._next}, which is due next; "
                "number a run's volumes 0, 1, 2 and so on"
            )

    def ready(self, now: float | None) -> Iterator[Assembled]:
        """The volumes that are due, in order. Given the time, it gives up on overdue gaps."""
        while self._open:
            due = self._open.get(self._next)
            complete = due is not None and due.have.all()
            if not (complete or len(self._open) > self._capacity or self._overdue(due, now)):
                return
            yield self._pop()

    def until(self, stop: int) -> Iterator[Assembled]:
        """The volumes before `stop`, whole or not."""
        while self._next < stop:
            yield self._pop()

    def reach(self, whole_only: bool) -> int:
        """The number after the last volume that is held."""
        held = (n for n, volume in self._open.items() if not whole_only or volume.have.all())
        return max(held, default=-1) + 1

    def restore(self, index: int, pixels: Pixels, have: NDArray[np.bool_], now: float) -> None:
        """Take back a volume, or part of one, from the store."""
        self._open[index] = _Open(pixels.copy(order="F"), have, now, now)

    def recycle(self, pixels: Pixels) -> None:
        self._spare = pixels

    def _overdue(self, due: _Open | None, now: float | None) -> bool:
        later = [volume.begun for volume in self._open.values() if volume is not due]
        if now is None or not later:
            return False
        return now - max(min(later), due.touched if due else 0.0) > PATIENCE_S

    def _pop(self) -> Assembled:
        index, have = self._next, self.have(self._next)
        volume = self._open.pop(index, None)
        self._next += 1
        if volume and have.all():
            return Assembled(index, volume.pixels, received=volume.received)
        self._given_up[index] = have
        lost = f"{(~have).sum()} of {len(have)} slices" if volume else "the volume"
        return Assembled(index, None, f"{lost} did not arrive in time")
