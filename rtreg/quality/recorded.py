"""Takes a recorded run through a tracker, on one thread or several."""

import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor

from rtreg.geometry.grid import Pixels
from rtreg.quality.motion import Motion
from rtreg.quality.tracker import Tracker
from rtreg.register.slot import Slot


def track(
    tracker: Tracker,
    count: int,
    read: Callable[[int], Pixels],
    write: Callable[[int, Pixels], None] | None,
    threads: int,
) -> Generator[Motion, None, None]:
    """Yield each volume's motion, and write it aligned. All is written once this is exhausted.

    Each fit starts from the one before, so the fits stay in order on this thread. Other threads
    read ahead of it, and resample and write behind it. `read` is called in order, and no two
    calls of `write` overlap.
    """
    if threads == 1:
        for index in range(count):
            motion = tracker.measure(index, read(index))
            if write:
                write(index, tracker.aligned())
            yield motion
        return

    writing = threading.Lock()

    def finish(index: int, slot: Slot) -> None:
        if write:
            aligned = slot.resample()
            with writing:
                write(index, aligned)

    slots = [tracker.new_slot() for _ in range(min(threads + 1, count))]
    finishing: deque[Future[None]] = deque()
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(threads - 1) as finishers:
        reading = deque(reader.submit(read, index) for index in range(min(2, count)))
        for index in range(count):
            pixels = reading.popleft().result()
            if index + 2 < count:
                reading.append(reader.submit(read, index + 2))
            if len(finishing) == len(slots):
                finishing.popleft().result()
            slot = slots[index % len(slots)]
            slot.load(pixels)
            motion = tracker.fit(index, slot)
            finishing.append(finishers.submit(finish, index, slot))
            yield motion
        for each in finishing:
            each.result()
