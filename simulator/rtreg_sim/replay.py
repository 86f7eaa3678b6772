"""Sends a run to a server at a scanner's pace."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

from numpy.typing import NDArray

from rtreg_sim.delivery import Faults, schedule
from rtreg_sim.sender import Sender


def play(
    client: Sender,
    read: Callable[[int], NDArray[Any]],
    volumes: int,
    tr_s: float,
    slice_times_s: Sequence[float] | None,
    speed: float,
    faults: Faults,
) -> Iterator[int]:
    """Send each volume, as slices if their times are given, and close the run.

    Yields the number of each volume as it begins.
    """
    cached = lru_cache(maxsize=3)(read)
    began, announced = None, 0
    for message in schedule(volumes, tr_s, slice_times_s, faults):
        # Read first and wait afterwards, so that reading does not make a message late.
        pixels = cached(message.volume)
        began = began or time.monotonic()
        if (wait_s := began + message.due_s / speed - time.monotonic()) > 0:
            time.sleep(wait_s)
        if message.slice is None:
            client.send_volume(pixels, message.volume)
        else:
            client.send_slice(pixels[:, :, message.slice], message.volume, message.slice)
        yield from range(announced, message.volume + 1)
        announced = max(announced, message.volume + 1)
    client.close(volumes)
