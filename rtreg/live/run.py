"""One run in progress: a thread that assembles, fits, publishes and stores."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rtreg.errors import InputError, ServerError
from rtreg.live.assembler import Assembled, Assembler
from rtreg.live.echoes import Echoes
from rtreg.live.events import MAX_ECHOES, Echo, End, Outcome, Slices, Start
from rtreg.live.journal import STORAGE_ERRORS, Journal
from rtreg.live.monitor import Monitor
from rtreg.live.reference import Referencing
from rtreg.quality.motion import Motion
from rtreg.store.images import RunImages

_IDLE_S = 0.25

log = logging.getLogger(__name__)


class Run:
    """Events wait in a queue. The adapter bounds it, by limiting those that are not yet done."""

    def __init__(
        self,
        start: Start,
        referencing: Referencing,
        monitor: Monitor,
        journal: Journal,
        images: RunImages,
        on_reference: Callable[[], None],
        on_end: Callable[[], object],
    ) -> None:
        """`on_reference` is called once the reference is final, and stored."""
        self.id, self.monitor = journal.run_id, monitor
        self._referencing, self._journal, self._images = referencing, journal, images
        self._on_reference, self._on_end = on_reference, on_end
        self._echoes = Echoes(images.of_echo)
        referencing.on_restart = monitor.restart
        self._assembler, self._slices_per_volume = Assembler(start), start.grid.shape[2]
        self._events: queue.SimpleQueue[Slices | Echo | End] = queue.SimpleQueue()
        self._submitted = self._taken = 0  # slices, each count written by one thread
        self._last_data = time.monotonic()
        self._unwritten: Slices | None = None
        self._noted: dict[str, Any] | None = None
        self._reference_final = False
        self._fault: ServerError | None = None
        threading.Thread(target=self._work, name=f"rtreg-run-{self.id}").start()
        log.info("run %s started: %s×%s×%s, TR %g s", self.id, *start.grid.shape, start.tr_s)

    def submit(self, event: Slices | Echo | End) -> None:
        if isinstance(event, Slices):
            self._submitted += event.pixels.shape[2]
            self._last_data = time.monotonic()
        self._events.put(event)

    def _work(self) -> None:
        while True:
            try:
                event = self._events.get(timeout=_IDLE_S)
            except queue.Empty:
                event = None
                self._attempt(self.monitor.silence, time.monotonic() - self._last_data)
            if isinstance(event, End):
                event.done(self._end(event))
                return
            if isinstance(event, Echo):
                event.done(self._attempt(self._take_echo, event))
            elif event:
                self._taken += event.pixels.shape[2]
                event.done(self._attempt(self._take, event))
            # What is queued may fill a gap, so only an idle thread gives up on one.
            if self._events.empty():
                self._attempt(self._register, self._assembler.ready(time.monotonic()))
                if self._referencing.settled:
                    self._attempt(self._echoes.align, self._referencing.tracker)

    def _attempt(self, action: Callable[..., str | None], argument: object) -> Outcome:
        """Bad input costs one event. After any other fault, nothing more is acknowledged."""
        if self._fault:
            return self._fault
        try:
            return action(argument)
        except InputError as error:
            return error
        except STORAGE_ERRORS as error:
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
        self._unwritten = slices
        try:
            self._register(self._assembler.ready(None))
        finally:
            self._write_raw()
        return None if in_time else f"volume {slices.index} came late: stored, but not registered"

    def _take_echo(self, echo: Echo) -> None:
        if not 2 <= echo.number <= MAX_ECHOES:
            raise InputError(f"there is no echo {echo.number}; number them 2 to {MAX_ECHOES}")
        self._assembler.require_near(echo.index)
        self._echoes.take(echo)

    def _write_raw(self) -> None:
        if slices := self._unwritten:
            self._unwritten = None
            self._images.raw.write(slices.index, slices.pixels, slices.first_slice)

    def _register(self, volumes: Iterable[Assembled]) -> None:
        for volume in volumes:
            self._report(self._referencing.add(volume))
            if self._referencing.settled:
                self._pass_reference_on()

    def _report(self, volumes: Iterable[Assembled]) -> None:
        for volume in volumes:
            tracker, index, aligned = self._referencing.tracker, volume.index, None
            if volume.pixels is None:
                motion = Motion(index=index, status="failed", reason=volume.problem)
            else:
                motion = tracker.measure(index, volume.pixels)
            # The motion goes out first, so that it waits for nothing else.
            self._journal.motion(motion)
            self._echoes.matrices[index] = motion.matrix
            latency_ms = volume.received and 1000 * (time.monotonic() - volume.received)
            backlog = (self._submitted - self._taken) // self._slices_per_volume
            if volume.pixels is not None:
                aligned = tracker.aligned()
                self._journal.aligned(index, aligned)
                if self._referencing.settled:
                    self._assembler.recycle(volume.pixels)
            measures = self.monitor.measure(motion, tracker, aligned, latency_ms, backlog)
            # Whoever hears of the measures may ask for the images.
            self._write_raw()
            if aligned is None:
                self._images.skip(index)
            else:
                self._images.write_registered(index, aligned)
            if not self._reference_final and (details := tracker.details()) != self._noted:
                self._journal.amend(details)
                self._noted = details
            self.monitor.report(motion, measures)

    def _pass_reference_on(self) -> None:
        if not self._reference_final and self._noted and self._noted["centre_mm"]:
            self._reference_final = True
            self._on_reference()

    def _end(self, end: End) -> Outcome:
        outcome = self._attempt(self._drain, end.volumes or 0)
        state = "interrupted" if end.interrupted or self._fault else "finished"
        try:
            self._journal.end(state)
            self._images.close()
            self._echoes.close()
        except STORAGE_ERRORS as error:
            log.error("run %s could not be closed: %s", self.id, error)
            return ServerError(f"the server could not close the run ({error}); check its disk")
        finally:
            self._on_end()
        log.info("run %s %s", self.id, state)
        return outcome

    def _drain(self, volumes: int) -> None:
        self._register(self._assembler.rest(0))
        self._report(self._referencing.make_do())
        self._pass_reference_on()
        self._echoes.align(self._referencing.tracker)
        for name, pixels in self.monitor.analysis.maps().items():
            self._images.keep(name, pixels)
        self._assembler.require_near(volumes - 1)
        self._register(self._assembler.rest(volumes))
        self._report(self._referencing.make_do())
