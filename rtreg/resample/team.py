"""Shares the planes of a volume among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

# Below this, waking a thread takes longer than the work that it would take over.
_MIN_VOXELS_EACH = 100_000


class Team:
    """The calling thread and `threads - 1` others. Results never depend on how work is shared."""

    def __init__(self, threads: int = 1) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads - 1, "rtreg-team") if threads > 1 else None

    def share(self, work: Callable[[int, int], None], planes: int, voxels: int) -> None:
        """Call work(first, stop) on ranges that together cover the planes."""
        parts = min(self._threads, planes, voxels // _MIN_VOXELS_EACH)
        if self._pool is None or parts < 2:
            work(0, planes)
            return
        cuts = [planes * part // parts for part in range(parts + 1)]
        others = [self._pool.submit(work, cuts[n], cuts[n + 1]) for n in range(1, parts)]
        work(0, cuts[1])
        for other in others:
            other.result()
