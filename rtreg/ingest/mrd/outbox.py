"""Writes to a client on a thread of its own, so that reading never waits for it."""

import queue
import socket
import threading
import time
from typing import ClassVar

from rtreg.ingest.connections import TICK_S, Link
from rtreg.live.memory import allowance

MAX_WAITING_BYTES = 2**30
_OVERHEAD_BYTES = 64  # of each message, which may be far smaller
PATIENCE_S = 30.0  # with a client that reads nothing, when all else has to wait for it
_PARTING_S = 1.0  # what is left of that once the server is stopping


class Outbox:
    """Many clients send a whole scan before they read, so a lot may wait here."""

    _open: ClassVar[set["Outbox"]] = set()

    def __init__(self, connection: socket.socket, link: Link) -> None:
        self._connection, self._link = connection, link
        self._messages: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._put = self._written = 0  # bytes, each count written by one thread
        self._progress = time.monotonic()
        self._abandoned = False
        self._thread = threading.Thread(target=self._write, name="rtreg-mrd-out")
        self._thread.start()
        self._open.add(self)

    def put(self, message: bytes) -> None:
        self._put += len(message) + _OVERHEAD_BYTES
        self._messages.put(message)

    def wait_for_room(self) -> bool:
        """False if it is full, and the client has stopped reading."""
        began = time.monotonic()
        while self._put - self._written > self._share():
            if time.monotonic() > max(began, self._progress) + PATIENCE_S:
                return False
            self._link.pause(TICK_S)
        return True

    def close(self) -> None:
        """Waits until all is written, for as long as the client goes on reading."""
        self._messages.put(None)
        began = time.monotonic()
        while self._thread.is_alive():
            if self._link.dropped.is_set():
                self._thread.join(_PARTING_S)
                self._abandoned = True
            self._abandoned |= time.monotonic() > max(began, self._progress) + PATIENCE_S
            self._thread.join(TICK_S)
        self._open.discard(self)

    def _share(self) -> int:
        others = sum(each._put - each._written for each in self._open.copy() if each is not self)
        return min(MAX_WAITING_BYTES, max(allowance() // 4 - others, 0))

    def _write(self) -> None:
        while (message := self._messages.get()) is not None:
            rest = memoryview(message)
            while rest and not self._abandoned:
                try:
                    rest = rest[self._connection.send(rest) :]
                    self._progress = time.monotonic()
                except OSError as error:
                    if error.errno:  # without one, it is the socket's tick
                        self._abandoned = True
            self._written += len(message) + _OVERHEAD_BYTES
