"""A ring of slots in POSIX shared memory. The server creates and removes it; a sender attaches."""

import mmap
import os
import secrets
import sys
from multiprocessing.shared_memory import SharedMemory
from typing import Any

from rtreg.errors import ServerError


class Ring:
    """The server's end. If the server is killed, Python's resource tracker removes the segment."""

    def __init__(self, slots: int, volume_bytes: int) -> None:
        self.slots = slots
        self.slot_bytes = -(-volume_bytes // mmap.PAGESIZE) * mmap.PAGESIZE
        size = slots * self.slot_bytes
        memory: Any = None
        try:
            memory = SharedMemory(f"rtreg-{secrets.token_hex(8)}", create=True, size=size)
            if sys.platform == "linux":
                # Without this, a full /dev/shm shows only later, by killing whoever writes to it.
                os.posix_fallocate(memory._fd, 0, size)
            # A mapping of our own lasts as long as any view of it, so closing cannot fail.
            self._view = attach(memory.name, size)
        except OSError as error:
            if memory:
                memory.unlink()
            raise ServerError(
                f"the server cannot get {size} bytes of shared memory ({error.strerror}); "
                "enlarge /dev/shm, or send over TCP"
            ) from None
        finally:
            if memory:
                memory.close()
        self._memory: SharedMemory = memory
        self.name = self._memory.name

    def slot(self, number: int, size: int) -> memoryview:
        return self._view[number * self.slot_bytes :][:size]

    def remove(self) -> None:
        try:
            self._memory.unlink()
        except FileNotFoundError:
            return  # a sender's own resource tracker got there first


def attach(name: str, size: int) -> memoryview:
    """Map a ring. Before Python 3.13, SharedMemory would remove it when this process ends."""
    import _posixshmem

    descriptor = _posixshmem.shm_open(f"/{name}", os.O_RDWR, mode=0o600)
    try:
        return memoryview(mmap.mmap(descriptor, size))
    finally:
        os.close(descriptor)
