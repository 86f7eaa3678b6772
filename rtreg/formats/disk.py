"""Writes that leave nothing in a buffer, and syncs."""

import io
import os
from pathlib import Path


def write_at(file: io.RawIOBase, position: int, data: bytes | memoryview) -> None:
    """All of it, or OSError. A buffered file would fail again later, on what it held back."""
    rest = memoryview(data).cast("B")
    file.seek(position)
    while rest:
        rest = rest[file.write(rest) :]


def sync_path(path: Path) -> None:
    """A file's content, or a folder's list of names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
