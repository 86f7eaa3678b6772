"""When each of a run's messages leaves the scanner, and what goes wrong on the way."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtreg.errors import InputError


class Message(NamedTuple):
    due_s: float
    volume: int
    slice: int | None
    """None for a whole volume."""


@dataclass(frozen=True)
class Faults:
    jitter_s: float = 0.0
    burst: int = 1
    lose: float = 0.0
    repeat: float = 0.0
    reorder: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("lose", "repeat", "reorder"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is {getattr(self, name)}; give a chance from 0 to 1")
        for name, least in (("jitter_s", 0), ("burst", 1), ("seed", 0)):
            if not least <= getattr(self, name) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}; give {least} or more")


def schedule(
    volumes: int, tr_s: float, slice_times_s: Sequence[float] | None, faults: Faults
) -> Iterator[Message]:
    """The messages in the order of sending: slices if their times are given, or else volumes."""
    random = np.random.default_rng(faults.seed)
    parts: list[tuple[float, int | None]] = [(0.0, None)]
    if slice_times_s is not None:
        parts = [*sorted((time, k) for k, time in enumerate(slice_times_s))]
    overtaken: list[Message] = []
    for volume in range(volumes):
        last_of_burst = min((volume // faults.burst + 1) * faults.burst, volumes) - 1
        for time, k in parts:
            due_s = last_of_burst * tr_s + (time if faults.burst == 1 else parts[-1][0])
            late, lost, repeated, held = random.random(4)
            if lost < faults.lose:
                continue
            copies = 2 if repeated < faults.repeat else 1
            messages = [Message(due_s + late * faults.jitter_s, volume, k)] * copies
            if held < faults.reorder and not overtaken:
                overtaken = messages
            else:
                yield from messages + overtaken
                overtaken = []
    yield from overtaken
