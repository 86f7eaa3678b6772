"""Knows whether the server's threads are alive."""

import logging
import threading
from typing import Protocol

log = logging.getLogger(__name__)


class Worker(Protocol):
    @property
    def alive(self) -> bool: ...


class Workers:
    """Those that are added are asked. Any other thread counts once it dies of an exception."""

    def __init__(self) -> None:
        self._added: list[tuple[str, Worker]] = []
        self._crashed = False
        threading.excepthook = self._died

    def add(self, name: str, worker: Worker) -> None:
        self._added.append((name, worker))

    def states(self) -> dict[str, bool]:
        found = {"other": not self._crashed}
        for name, worker in self._added:
            found[name] = found.get(name, True) and worker.alive
        return found

    def _died(self, death: threading.ExceptHookArgs) -> None:
        if death.exc_type is not SystemExit:
            self._crashed = True
            name = death.thread.name if death.thread else "a thread"
            log.critical("%s has died; restart the server", name, exc_info=death.exc_value)
