"""What a replay needs of each way to send a run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rtreg.geometry.grid import Grid


@dataclass(frozen=True, eq=False)
class Outgoing:
    grid: Grid
    dtype: np.dtype[Any]
    tr_s: float
    slice_times_s: Sequence[float] | None
    name: str
    volumes: int
    by_slice: bool
    """`send_slice` will be called, in the order of the slice times, and not `send_volume`."""
    shm: bool


class Sender(Protocol):
    def send_volume(self, volume: NDArray[Any], index: int, /) -> object: ...

    def send_slice(self, pixels: NDArray[Any], index: int, k: int, /) -> None: ...

    def close(self, volumes: int, /) -> None:
        """End the run properly."""
