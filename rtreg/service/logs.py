"""A service's log: on standard error, each entry with its time and level."""

import logging
import re
from datetime import datetime

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


class _Formatter(logging.Formatter):
    def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
        time = datetime.fromtimestamp(record.created).astimezone()
        return time.isoformat(timespec="milliseconds")

    def format(self, record: logging.LogRecord) -> str:
        """Further lines are indented, so that text from a sender cannot pass for an entry."""
        lines = super().format(record).split("\n")
        return "\n    ".join(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], s) for s in lines)


def log_as_service() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
