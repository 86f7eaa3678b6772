"""The data channel through shared memory: a ring that the sender makes, and we poll."""

import errno
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rtreg.errors import InputError
from rtreg.ingest.afni.sysv import Segment
from rtreg.ingest.connections import TICK_S, Link, Receive

_POLL_S = 0.001
_LOOK_S = 0.05
_HEADER_BYTES = 8


def key_for(name: str, port_offset: int) -> int:
    total = port_offset + 666 + sum(byte << 8 * (i % 3) for i, byte in enumerate(name.encode()))
    return abs((total + 2**31) % 2**32 - 2**31) or 314159265


class Rings:
    """Senders reuse one name, so this keeps two threads from reading the same ring."""

    def __init__(self, port_offset: int) -> None:
        self._port_offset = port_offset
        self._waiting: dict[str, Link] = {}
        self._taken: set[int] = set()
        self._lock = threading.Lock()

    @contextmanager
    def channel(self, name: str, two_way: bool, link: Link) -> Iterator[Receive]:
        with self._lock:
            if earlier := self._waiting.get(name):
                earlier.dropped.set()  # that sender never made its segment
            self._waiting[name] = link
        with ExitStack() as held:
            try:
                segment = self._claim(name, link, held)
                ring = _Ring(segment)
                if two_way:  # nothing goes back, but the sender is silent until we attach
                    back = self._claim(f"{name}++", link, held)
                    back.attach()
                    held.callback(lambda: back.remove() if ring.drained else None)
            finally:
                with self._lock:
                    if self._waiting.get(name) is link:
                        del self._waiting[name]
            yield ring.receive

    def _claim(self, name: str, link: Link, held: ExitStack) -> Segment:
        """Wait until a sender has attached to it. Without one, a segment is a leftover."""
        while not (segment := self._take(key_for(name, self._port_offset))):
            link.pause(_LOOK_S)
        held.callback(self._taken.discard, segment.id)
        held.callback(segment.detach)
        link.pause(_LOOK_S)  # a sender that has taken over a leftover must first reset it
        return segment

    def _take(self, key: int) -> Segment | None:
        try:
            with self._lock:
                segment = Segment.find(key)
                if segment.id not in self._taken and segment.attached:
                    self._taken.add(segment.id)
                    return segment
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EINVAL, errno.EIDRM):
                raise InputError(
                    f"its shared memory cannot be opened ({error.strerror}); send over TCP"
                ) from None
        return None


class _Ring:
    def __init__(self, segment: Segment) -> None:
        self._segment, memory = segment, segment.attach()
        if len(memory) < _HEADER_BYTES + 2:
            raise InputError("its shared memory is too small to hold a ring; give it a size")
        self._indices, self._bytes = memory[:_HEADER_BYTES].cast("i"), memory[_HEADER_BYTES:]
        self._begun = False
        self.drained = False

    def receive(self, buffer: memoryview) -> int | None:
        deadline = time.monotonic() + TICK_S
        while time.monotonic() < deadline:
            # Asked first, so that what a sender wrote just before it left is still read.
            left = self._segment.attached < 2
            if count := self._copy(buffer):
                return count
            if left:
                self._segment.remove()
                self.drained = True
                return 0
            time.sleep(_POLL_S)
        return None

    def _copy(self, buffer: memoryview) -> int:
        start, end, size = self._indices[0], self._indices[1], len(self._bytes)
        if not (0 <= start < size and 0 <= end < size):
            raise InputError("its shared memory holds no ring of AFNI's; give it another name")
        # A new segment is all zeros until the sender sets it up, which reads as one byte.
        self._begun = self._begun or (start, end) != (0, 0)
        count = min((end - start + 1) % size, size - start, len(buffer)) if self._begun else 0
        if count:
            buffer[:count] = self._bytes[start : start + count]
            self._indices[0] = (start + count) % size
        return count
