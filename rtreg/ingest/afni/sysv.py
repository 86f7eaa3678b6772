"""System V shared memory, which the standard library does not offer."""

import ctypes
import mmap
import os
import struct
import sys
from functools import cache
from typing import Self

from rtreg.errors import InputError

_CREATE_NEW = 0o3000  # IPC_CREAT | IPC_EXCL
_REMOVE, _STAT = 0, 2
_STATUS = struct.Struct("=48xQ32xQ160x")  # shm_segsz and shm_nattch, of Linux's struct shmid_ds


@cache
def _libc() -> ctypes.CDLL:
    if sys.platform != "linux" or sys.maxsize < 2**32:
        raise InputError("AFNI's shared memory works only on 64-bit Linux; send over TCP")
    libc = ctypes.CDLL(None, use_errno=True)
    libc.shmget.argtypes = ctypes.c_int, ctypes.c_size_t, ctypes.c_int
    libc.shmat.argtypes = ctypes.c_int, ctypes.c_void_p, ctypes.c_int
    libc.shmat.restype = ctypes.c_ssize_t
    libc.shmdt.argtypes = (ctypes.c_void_p,)
    libc.shmctl.argtypes = ctypes.c_int, ctypes.c_int, ctypes.c_void_p
    libc.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
    return libc


def _checked(result: int) -> int:
    if result == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


class Segment:
    """Calls raise OSError. A view of the memory must not be used after `detach`."""

    def __init__(self, identifier: int) -> None:
        self.id = identifier
        self._address: int | None = None

    @classmethod
    def find(cls, key: int) -> Self:
        return cls(_checked(_libc().shmget(key, 0, 0)))

    @classmethod
    def create(cls, key: int, size: int, mode: int) -> Self:
        return cls(_checked(_libc().shmget(key, size, _CREATE_NEW | mode)))

    @property
    def attached(self) -> int:
        """How many mappings it has, in all processes."""
        return self._status()[1]

    def attach(self) -> memoryview:
        size = self._status()[0]
        self._address = _checked(_libc().shmat(self.id, None, 0))
        # A child process would count as attached, and so hide that the other side has left.
        _checked(_libc().madvise(self._address, size, mmap.MADV_DONTFORK))
        return memoryview((ctypes.c_ubyte * size).from_address(self._address)).cast("B")

    def detach(self) -> None:
        if self._address is not None:
            _libc().shmdt(self._address)
            self._address = None

    def remove(self) -> None:
        """Its key goes at once, and its memory with the last mapping. Only its owner can."""
        _libc().shmctl(self.id, _REMOVE, None)

    def _status(self) -> tuple[int, int]:
        status = ctypes.create_string_buffer(_STATUS.size)
        _checked(_libc().shmctl(self.id, _STAT, status))
        size, attached = _STATUS.unpack(status.raw)
        return size, attached
