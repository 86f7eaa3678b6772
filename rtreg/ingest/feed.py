"""A run, for an adapter that has a thread to wait on."""

import logging
import threading
import time
from concurrent.futures import Future

import numpy as np

from rtreg.errors import BusyError, NotStoredError, ServerError
from rtreg.geometry.grid import Pixels
from rtreg.live.events import End, Listener, Outcome, Slices, Start
from rtreg.live.hub import Hub

_WINDOW_BYTES = 64 * 2**20

log = logging.getLogger(__name__)


class Feed:
    """Sending waits while the run is far behind. Pixels that were sent must not be changed.

    Starting raises InputError for a run that cannot be fitted, and ServerError if the server is
    full or cannot store. Sending raises ServerError once the run takes no more; end it then.
    """

    def __init__(self, hub: Hub, start: Start, listener: Listener | None = None) -> None:
        self._start = start
        self._room = threading.Semaphore(min(max(_WINDOW_BYTES // start.volume_bytes, 2), 200))
        self._fault: ServerError | None = None
        self._ended = False
        while True:
            try:
                self._run = hub.start_run(start, listener or Listener())
                break
            except BusyError:
                time.sleep(0.05)
        self.run_id = self._run.id

    def send(self, index: int, pixels: Pixels, first_slice: int = 0) -> None:
        """A volume [i, j, k], or some of its slices."""
        self._submit(Slices(index, first_slice, self._checked(pixels, first_slice), self._done))

    def send_echo(self, index: int, echo: int, pixels: Pixels) -> None:
        """A whole volume of another echo or channel, numbered from 2, before or after the first."""
        self._submit(Slices(index, 0, self._checked(pixels, None), self._done, echo))

    def set_slice_times(self, times_s: list[float] | None) -> None:
        """If the start lacked them. Call it before sending the volume that told them."""
        self._run.set_slice_times(times_s)

    def end(self, *, interrupted: bool = False, volumes: int | None = None) -> None:
        """Waits until all is stored. Of `volumes`, those that never came are recorded as failed."""
        if not self._ended:
            self._ended = True
            over: Future[Outcome] = Future()
            self._run.submit(End(interrupted, volumes, over.set_result))
            if outcome := over.result():
                log.warning("run %s: %s", self.run_id, outcome)

    def _checked(self, pixels: Pixels, first_slice: int | None) -> Pixels:
        *plane, slices = self._start.grid.shape
        last = (first_slice or 0) + pixels.shape[2]
        fits = last == slices if first_slice is None else 0 <= first_slice < last <= slices
        if list(pixels.shape[:2]) != plane or not fits:
            raise ValueError(f"pixels of shape {pixels.shape} do not lie on the run's grid")
        if not np.can_cast(pixels.dtype, self._start.dtype, "same_kind"):
            raise ValueError(f"pixels of {pixels.dtype} do not suit a run of {self._start.dtype}")
        return pixels

    def _submit(self, event: Slices) -> None:
        if self._fault:
            raise self._fault
        self._room.acquire()
        self._run.submit(event)

    def _done(self, outcome: Outcome) -> None:
        if isinstance(outcome, NotStoredError):
            pass  # the run has logged it, and alerted the operator
        elif isinstance(outcome, ServerError):
            self._fault = outcome
        elif outcome:
            log.warning("run %s: %s", self.run_id, outcome)
        self._room.release()
