"""Counts those who are turned away, and logs them without letting them flood the log."""

import logging
import math
import threading
import time

_REASONS = {
    "token": "its token is wrong",
    "key": "its key is not among the clients",
    "origin": "its Host or Origin is not this server",
    "address": "its address is not allowed",
    "size": "it sent too much",
    "connections": "too many connections are open",
}
_QUIET_S = 10.0

counts = dict.fromkeys(_REASONS, 0)
_logged = dict.fromkeys(_REASONS, -math.inf)
_lock = threading.Lock()

log = logging.getLogger(__name__)


def refused(reason: str, who: str) -> None:
    """`who` is an address or fixed words, and never anything that a stranger wrote."""
    with _lock:
        counts[reason] += 1
        if time.monotonic() < _logged[reason] + _QUIET_S:
            return
        _logged[reason] = time.monotonic()
    log.warning("refused %s: %s (%d so far)", who, _REASONS[reason], counts[reason])
