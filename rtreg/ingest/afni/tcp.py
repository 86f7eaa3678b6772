"""The data channel over TCP: we listen on the port that the sender names, until it has come."""

import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from rtreg.errors import InputError
from rtreg.ingest.connections import MAX_SENDERS, TICK_S, Link, Receive, receiving
from rtreg.ingest.listen import listen_tcp
from rtreg.live.sources import Source

_UNCLAIMED_S = 1.0  # a data connection can overtake the control string that announces it


class _Arrival(NamedTuple):
    connection: socket.socket
    peer: str
    at: float


@dataclass(eq=False)
class _Port:
    listener: socket.socket
    waiting: int = 0
    arrivals: list[_Arrival] = field(default_factory=list)


class DataPorts:
    """Every sender names the same port, so those that are waiting share its listener."""

    def __init__(self, host: str, source: Source) -> None:
        self._host, self._source = host, source
        self._ports: dict[int, _Port] = {}
        self._lock = threading.Lock()

    @contextmanager
    def channel(self, number: int, link: Link) -> Iterator[Receive]:
        if not 1024 <= number <= 65535:
            raise InputError(f"it names data port {number}; name one from 1024 to 65535")
        with self._listening(number) as port:
            while not (connection := self._take(port, link.peer)):
                link.pause()
                select.select([port.listener], [], [], TICK_S)
        with connection:
            yield receiving(connection)

    @contextmanager
    def _listening(self, number: int) -> Iterator[_Port]:
        with self._lock:
            if number not in self._ports:
                listener = listen_tcp(self._host, number, "--scanner-host", "data port")
                listener.setblocking(False)
                self._ports[number] = _Port(listener)
            port = self._ports[number]
            port.waiting += 1
        try:
            yield port
        finally:
            with self._lock:
                port.waiting -= 1
                if not port.waiting:
                    self._ports.pop(number).listener.close()
                    for arrival in port.arrivals:
                        self._turn_away(arrival)

    def _take(self, port: _Port, peer: str) -> socket.socket | None:
        with self._lock:
            now, arrivals = time.monotonic(), port.arrivals
            with suppress(OSError):  # nobody is there
                connection, (host, *_) = port.listener.accept()
                arrivals.append(_Arrival(connection, host, now))
            for arrival in arrivals:
                if arrival.peer == peer:
                    arrivals.remove(arrival)
                    return arrival.connection
            while arrivals and (len(arrivals) > MAX_SENDERS or now - arrivals[0].at > _UNCLAIMED_S):
                self._turn_away(arrivals.pop(0))
        return None

    def _turn_away(self, arrival: _Arrival) -> None:
        arrival.connection.close()
        reason = "no control connection from that address had announced it"
        self._source.skipped(f"a data connection from {arrival.peer}", reason)
