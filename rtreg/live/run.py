"""One run in progress: a thread that assembles, fits, publishes and stores."""

import logging
import queue
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict

import numpy as np

from rtreg import __version__
from rtreg.errors import InputError, ServerError
from rtreg.geometry.grid import Pixels
from rtreg.live.assembler import Assembled, Assembler
from rtreg.live.events import End, Listener, Outcome, Slices, Start
from rtreg.quality.motion import Motion
from rtreg.quality.tracker import Tracker
from rtreg.register.settings import Settings
from rtreg.store.database import Store
from rtreg.store.images import RunImages

_IDLE_S = 0.25

log = logging.getLogger(__name__)


class Run:
    """Events wait in a queue. The adapter bounds it, by limiting those that are not yet done."""

    def __init__(
        self,
        start: Start,
        settings: Settings,
        store: Store,
        listener: Listener,
        announce: Callable[[], None],
    ) -> None:
        self._store, self._listener, self._announce = store, listener, announce
        self._tracker = Tracker(start.grid, settings, start.weights)
        self._assembler = Assembler(start)
        self._wanted = start.reference if isinstance(start.reference, int) else None
        if not isinstance(start.reference, int):
            self._tracker.use_reference(start.reference)
        elif start.reference >= self._assembler.capacity:
            raise InputError(
                f"the volumes before reference {start.reference} would not fit in memory; "
                f"give one below {self._assembler.capacity}, or send the reference as an image"
            )
        self._waiting: list[Assembled] = []
        self._events: queue.SimpleQueue[Slices | End] = queue.SimpleQueue()
        self._fault: ServerError | None = None

        self.id, folder = store.add_run(
            {
                "name": start.name,
                "shape": start.grid.shape,
                "dtype": start.dtype.name,
                "affine": start.grid.affine.tolist(),
                "tr_s": start.tr_s,
                "slice_times_s": start.slice_times_s,
                "settings": asdict(settings),
                "rtreg_version": __version__,
            }
        )
        try:
            self._images = RunImages(folder, start.grid, start.tr_s, start.dtype)
            for name, image in (("reference", start.reference), ("weights", start.weights)):
                if isinstance(image, np.ndarray):
                    self._images.keep(name, image)
        except OSError:
            store.end_run(self.id, "interrupted")
            raise
        if self._tracker.has_reference:
            self._note_reference()
        self._thread = threading.Thread(target=self._work, name=f"rtreg-run-{self.id}")
        self._thread.start()
        log.info("run %s started: %s×%s×%s, TR %g s", self.id, *start.grid.shape, start.tr_s)

    def submit(self, event: Slices | End) -> None:
        self._events.put(event)

    def _work(self) -> None:
        while True:
            try:
                event = self._events.get(timeout=_IDLE_S)
            except queue.Empty:
                event = None
            if isinstance(event, End):
                event.done(self._end(event))
                return
            if event:
                event.done(self._attempt(self._take, event))
            # What is queued may fill a gap, so only an idle thread gives up on one.
            if self._events.empty():
                self._attempt(self._register, self._assembler.ready(time.monotonic()))

    def _attempt(self, action: Callable[..., str | None], argument: object) -> Outcome:
        """Bad input costs one event. After any other fault, nothing more is acknowledged."""
        if self._fault:
            return self._fault
        try:
            return action(argument)
        except InputError as error:
            return error
        except (OSError, sqlite3.Error) as error:
            log.error("run %s cannot be stored: %s", self.id, error)
            self._fault = ServerError(f"the server cannot store the run ({error}); check its disk")
        except Exception as error:
            log.exception("run %s failed", self.id)
            self._fault = ServerError(f"the server failed ({error!r}); see its log")
        return self._fault

    def _take(self, slices: Slices) -> str | None:
        held = self._assembler.have(slices.index)[slices.span].copy()
        if held.any():
            stored = self._images.raw.read(slices.index)[:, :, slices.span]
            if not np.array_equal(stored[:, :, held], slices.pixels[:, :, held], equal_nan=True):
                raise InputError(
                    f"volume {slices.index} already arrived with other pixels; "
                    "give each volume an index of its own"
                )
            if held.all():
                return None
        in_time = self._assembler.add(slices, time.monotonic())
        try:
            # The motion goes out first, so that it never waits for the disk.
            self._register(self._assembler.ready(None))
        finally:
            self._images.raw.write(slices.index, slices.pixels, slices.first_slice)
        return None if in_time else f"volume {slices.index} came late: stored, but not registered"

    def _register(self, volumes: Iterable[Assembled]) -> None:
        for volume in volumes:
            self._waiting.append(volume)
            if self._wanted is not None and volume.index >= self._wanted:
                self._offer(volume)
            # With nothing before the wanted reference, a useless volume has nothing to wait for.
            if self._tracker.has_reference or self._wanted == 0:
                self._report_waiting()
            elif len(self._waiting) > self._assembler.capacity:
                self._make_do()

    def _make_do(self) -> None:
        """The wanted reference is not coming: take the first volume that can serve."""
        for volume in self._waiting:
            self._offer(volume)
        self._report_waiting()

    def _offer(self, volume: Assembled) -> None:
        if self._tracker.has_reference or volume.pixels is None:
            return
        if self._tracker.offer_reference(volume.index, volume.pixels):
            self._note_reference()

    def _note_reference(self) -> None:
        index, centre = self._tracker.reference_index, self._tracker.centre.tolist()
        self._store.amend_run(self.id, {"reference_index": index, "centre_mm": centre})

    def _report_waiting(self) -> None:
        for volume in self._waiting:
            if volume.pixels is None:
                self._publish(Motion(index=volume.index, status="failed", reason=volume.problem))
                self._images.skip(volume.index)
            else:
                self._align(volume.index, volume.pixels)
        self._waiting.clear()

    def _align(self, index: int, pixels: Pixels) -> None:
        self._publish(self._tracker.measure(index, pixels))
        self._assembler.recycle(pixels)
        aligned = self._tracker.aligned()
        self._listener.aligned(index, aligned)
        self._images.write_registered(index, aligned)

    def _publish(self, motion: Motion) -> None:
        self._store.add_motion(self.id, motion)
        self._announce()
        self._listener.motion(motion)

    def _end(self, end: End) -> Outcome:
        outcome = self._attempt(self._drain, end.volumes or 0)
        state = "interrupted" if end.interrupted or self._fault else "finished"
        try:
            self._store.end_run(self.id, state)
            self._images.close()
        except (OSError, sqlite3.Error) as error:
            log.error("run %s could not be closed: %s", self.id, error)
            return ServerError(f"the server could not close the run ({error}); check its disk")
        log.info("run %s %s", self.id, state)
        return outcome

    def _drain(self, volumes: int) -> None:
        self._register(self._assembler.rest(0))
        self._make_do()
        self._assembler.require_near(volumes - 1)
        self._register(self._assembler.rest(volumes))
        self._report_waiting()
