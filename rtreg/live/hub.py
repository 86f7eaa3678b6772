"""Where adapters start runs, and subscribers hear that there is news."""

import sqlite3
from collections.abc import Callable

import numpy as np

from rtreg.errors import ServerError
from rtreg.geometry.grid import Grid
from rtreg.live.events import Listener, Start
from rtreg.live.run import Run
from rtreg.quality.tracker import Tracker
from rtreg.register.settings import Settings
from rtreg.store.database import Store


class Hub:
    """Subscribers are only woken. They read the store at their own pace, so none delays a run."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.store, self._settings = store, settings
        self.subscribers: set[Callable[[], None]] = set()
        _rehearse(settings)

    def start_run(self, start: Start, listener: Listener) -> Run:
        try:
            return Run(start, self._settings, self.store, listener, self._announce)
        except (OSError, sqlite3.Error) as error:
            raise ServerError(f"the server cannot store a run ({error}); check its disk") from None

    def _announce(self) -> None:
        for wake in self.subscribers.copy():
            wake()


def _rehearse(settings: Settings) -> None:
    """Importing compiled the kernels. Their first call still binds them, which takes a moment."""
    squares = (np.indices((24, 24, 24)) - 11.0) ** 2
    blob = np.exp(-(squares[0] / 20 + squares[1] / 30 + squares[2] / 45))
    tracker = Tracker(Grid.checked(blob.shape, np.eye(4)), settings)
    tracker.use_reference(blob)
    tracker.measure(0, np.roll(blob, 1, axis=0))
    tracker.aligned()
