"""Where adapters start runs, operators change them, and subscribers hear that there is news."""

import threading
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from rtreg.errors import ServerError
from rtreg.geometry.grid import Floats, Grid
from rtreg.live.events import Listener, Start
from rtreg.live.journal import STORAGE_ERRORS, Journal
from rtreg.live.monitor import Monitor
from rtreg.live.reference import Referencing
from rtreg.live.run import Run
from rtreg.live.setup import Setup
from rtreg.live.sources import Source
from rtreg.live.visits import Visits
from rtreg.quality.analysis import Analysis
from rtreg.quality.design import Design
from rtreg.quality.details import run_details
from rtreg.quality.limits import Limits
from rtreg.quality.plan import Plan
from rtreg.quality.tracker import Tracker
from rtreg.register.settings import Settings
from rtreg.store.database import Store
from rtreg.store.images import RunImages

MAX_OPEN_RUNS = 32


class Hub:
    """Subscribers are only woken. They read the store at their own pace, so none delays a run."""

    def __init__(self, store: Store, setup: Setup) -> None:
        self.store, self._setup = store, setup
        self.limits = Limits().changed(store.changed_limits() | setup.limits)
        self.running: dict[str, Run] = {}
        self.subscribers: set[Callable[[], None]] = set()
        self.sources: list[Source] = []
        self.outputs: list[Callable[[Start], Listener]] = []
        """Each makes a listener for every new run."""
        self.version = 0
        """Differs after any change."""
        self._visits = Visits(store, self._located)
        self._changing = threading.Lock()
        _rehearse(setup.settings)

    def close(self) -> None:
        self._visits.close()

    def add_source(self, kind: str, address: str) -> Source:
        self.sources.append(source := Source(kind, address, self.announce))
        return source

    def start_run(self, start: Start, listener: Listener) -> Run:
        if len(self.running) >= MAX_OPEN_RUNS:
            raise ServerError(f"{MAX_OPEN_RUNS} runs are open already; end one first")
        start, settings, notices = self._setup.applied(start)
        referencing, plan = Referencing(start, settings), start.plan
        details = run_details(start.grid, start.tr_s, settings, plan, self.limits) | {
            "name": start.name,
            "dtype": start.dtype.name,
            "slice_times_s": start.slice_times_s,
            "planned_volumes": start.planned_volumes,
            "design": plan.design and asdict(plan.design),
            "notices": notices | {f"source{n}": text for n, text in enumerate(start.notices)},
            "from_first_run": None,
        }
        try:
            with self._changing:
                scanner, visit = self._visits.place(start.scanner, start.visit)
                run_id = self.store.add_run(scanner, visit, details | referencing.tracker.details())
                listeners = [listener, *(output(start) for output in self.outputs)]
                journal = Journal(run_id, self.store, listeners, self.announce)
                self.running[run_id] = run = Run(
                    start,
                    referencing,
                    Monitor(start, settings, self.limits, journal),
                    journal,
                    self._open_images(journal, start),
                    on_reference=lambda: self._visits.locate(run_id, guessed=not start.visit),
                    on_end=lambda: self.running.pop(run_id),
                )
        except STORAGE_ERRORS as error:
            raise ServerError(f"the server cannot store a run ({error}); check its disk") from None
        self.announce()
        return run

    def change_limits(self, changes: dict[str, Any]) -> None:
        """For the runs in progress and all later ones, also after a restart."""
        with self._changing:
            limits = self.limits.changed(changes)
            self.store.change_limits(limits.model_dump(include=set(changes)))
            self.limits = limits
            for run in self.running.copy().values():
                run.monitor.limits = limits
                self.store.amend_run(run.id, {"limits": limits.model_dump()})
        self.announce()

    def move_run(self, run_id: str, visit: str) -> None:
        self.store.move_run(run_id, visit)
        self._visits.locate(run_id, guessed=False)
        self.announce()

    def announce(self) -> None:
        self.version += 1
        for wake in self.subscribers.copy():
            wake()

    def _open_images(self, journal: Journal, start: Start) -> RunImages:
        try:
            folder = self.store.run_folder(journal.run_id)
            images = RunImages(folder, start.grid, start.tr_s, start.dtype)
            for name in ("reference", "weights", "labels"):
                if isinstance(image := getattr(start.plan, name), np.ndarray):
                    images.keep(name, image)
        except OSError:
            journal.end("interrupted")
            raise
        return images

    def _located(self, run_id: str, first_pose: Floats | None) -> None:
        if run := self.running.get(run_id):
            run.monitor.first_pose = first_pose
        self.announce()


def _rehearse(settings: Settings) -> None:
    """Importing compiled the kernels. Their first call still binds them, which takes a moment."""
    squares = (np.indices((24, 24, 24)) - 11.0) ** 2
    blob = np.exp(-(squares[0] / 20 + squares[1] / 30 + squares[2] / 45))
    grid = Grid.checked(blob.shape, np.eye(4))
    tracker = Tracker(grid, settings)
    tracker.use_reference(blob)
    motion = tracker.measure(0, np.roll(blob, 1, axis=0))
    analysis = Analysis(grid, 1.0, Settings(), Plan(design=Design(((0, 1),))))
    analysis.use_reference(tracker.raw)
    analysis.measure(motion, tracker.raw, tracker.aligned())
