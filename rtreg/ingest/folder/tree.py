"""Finds the files that are new or changed below a folder, without help from the system.

A folder's time of change is only a hint: shares cache it, and it can be coarse. So a busy folder
is listed at every look, and a quiet one as often as a small share of the time allows.
"""

# Paths are text here, since thousands of Path objects are slow to make.
# ruff: noqa: PTH114, PTH116, PTH206, PTH208

import os
import stat
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

_BUSY_S = 30.0
_MAX_LIKELY = 8
_QUIET_SHARE = 0.01  # of the time, for listing a quiet folder that claims not to have changed
_LONGEST_UNLISTED_S = 2.0
_FOLDERS_PER_LOOK = 32
_FILES_PER_LOOK = 24
_MAX_DEPTH = 12
_MAX_REMEMBERED = 200_000
_CLOCK_SKEW_S = 60.0
_FURTHEST_AHEAD_S = 15 * 3600  # a clock in the wrong time zone


class Stamp(NamedTuple):
    size: int
    modified_ns: int
    touched_ns: int
    """A copy cannot keep this, but a change of owner alters it too."""


def stamp_of(status: os.stat_result) -> Stamp:
    return Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _alike(old: list[str], new: list[str]) -> int:
    """Roughly how far two listings begin alike. Comparing names is quicker than hashing them."""
    same = 0
    while same < len(new) and old[same : same + 128] == new[same : same + 128]:
        same += 128
    return same


@dataclass(eq=False)
class _Folder:
    path: str
    """It ends with a separator."""
    depth: int
    listing: list[str] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    files: dict[str, Stamp] = field(default_factory=dict)
    below: dict[str, "_Folder"] = field(default_factory=dict)
    stamp: Stamp | None = None
    due: float = 0.0
    busy_until: float = 0.0
    gone: bool = False


class Tree:
    def __init__(self, root: str, existing: bool, mark_ns: int | None = None) -> None:
        """Without `existing`, what is there now is never reported, unless it changes.

        What was written after `mark_ns`, an earlier watch's `newest_ns`, is reported even so.
        """
        self._root = _Folder(root.rstrip(os.sep) + os.sep, 0)
        self._likely: list[_Folder] = []
        self._folders: deque[_Folder] = deque()
        self._unchecked: list[tuple[_Folder, str]] = []
        self._vanished: dict[str, Stamp] = {}
        self._found: list[str] = []
        self._old_before_ns, self._device = 0 if existing else 2**63, -1
        self._just_mounted, self._mark_ns = False, mark_ns
        self.newest_ns = mark_ns or 0
        """By the files' own clock, which need not be this machine's."""
        self.error: OSError | None = None
        """Why the folder cannot be listed."""
        self.old = 0
        """How many files were left alone."""
        self.unreadable = 0
        """How many folders below it could not be listed."""
        self._visit(self._root, time.monotonic())
        for folder in (self._root, *self._folders):
            folder.busy_until = 0.0
        by_age = sorted(self._folders, key=lambda each: each.stamp.modified_ns if each.stamp else 0)
        self._likely = by_age[-_MAX_LIKELY:]
        self._old_before_ns = 0 if existing else time.time_ns() - int(_CLOCK_SKEW_S * 1e9)

    @property
    def busy(self) -> bool:
        return max(each.busy_until for each in (self._root, *self._likely)) > time.monotonic()

    def stirred(self) -> bool:
        """Whether a likely folder admits to a change: a cheap reason to look sooner."""
        for folder in (self._root, *self._likely):
            with suppress(OSError):
                if not folder.gone and stamp_of(os.stat(folder.path)) != folder.stamp:
                    return True
        return False

    def look(self) -> list[str]:
        """What has turned up where it is likeliest, and whatever `sweep` found."""
        now = time.monotonic()
        for folder in (self._root, *self._likely):
            self._visit(folder, now)
        self._just_mounted = False
        return self._take()

    def sweep(self) -> list[str]:
        """Some of the quiet folders, and of the known files, which may have been written over."""
        now = time.monotonic()
        for _ in range(min(len(self._folders), _FOLDERS_PER_LOOK)):
            if not (folder := self._folders.popleft()).gone:
                self._folders.append(folder)
                if folder not in self._likely:
                    self._visit(folder, now)
        if not self._unchecked:
            folders = self._root, *self._folders
            self._unchecked = [(folder, name) for folder in folders for name in folder.files]
        some = self._unchecked[-_FILES_PER_LOOK:]
        del self._unchecked[-_FILES_PER_LOOK:]
        for folder in {folder for folder, name in some if self._rewritten(folder, name)}:
            self._check_all(folder)
        return self._take()

    def seen(self, path: str, stamp: Stamp) -> None:
        """The file has been read as it is now, so only a further change counts."""
        folder, (*steps, name) = self._root, path[len(self._root.path) :].split(os.sep)
        for step in steps:
            folder = folder.below.get(step, folder)
        if folder.path + name == path and name in folder.files:
            folder.files[name] = stamp
            self._date(stamp)

    def _date(self, stamp: Stamp) -> None:
        # One file dated far ahead would make all that follow it look old.
        if stamp.modified_ns < time.time_ns() + _FURTHEST_AHEAD_S * 1e9:
            self.newest_ns = max(self.newest_ns, stamp.modified_ns)

    def _take(self) -> list[str]:
        found, self._found = self._found, []
        return found

    def _visit(self, folder: _Folder, now: float) -> None:
        if folder.gone:
            return
        try:
            stamp = stamp_of(status := os.stat(folder.path))
            if stamp == folder.stamp and folder.busy_until < now < folder.due:
                return
            began = time.perf_counter()
            listing = os.listdir(folder.path)
        except OSError as error:
            if folder is self._root:
                self.error = error
            elif isinstance(error, PermissionError) and not folder.due:
                self.unreadable, folder.due = self.unreadable + 1, now
            if isinstance(error, FileNotFoundError | NotADirectoryError):
                self._compare(folder, [], now)
                folder.stamp = None
            return
        folder.due = now + min((time.perf_counter() - began) / _QUIET_SHARE, _LONGEST_UNLISTED_S)
        if folder is self._root:
            # A share that is mounted late brings old files too.
            self._just_mounted = status.st_dev != self._device
            self.error, self._device = None, status.st_dev
        before, folder.stamp = folder.stamp, stamp
        if listing != folder.listing:
            self._compare(folder, listing, now)
        elif before != stamp and now > folder.busy_until:  # emptied, and filled with the same names
            self._check_all(folder)

    def _compare(self, folder: _Folder, listing: list[str], now: float) -> None:
        start = _alike(folder.listing, listing)
        stop = len(listing) - _alike(folder.listing[::-1], listing[::-1])
        new = [name for name in listing[start:stop] if name not in folder.names]
        if len(folder.names) + len(new) != len(listing):
            for name in folder.names.difference(listing):
                self._forget(folder, name)
        folder.listing = listing
        folder.names.update(new)
        for name in new:
            if not name.startswith("."):  # such as a copying program's unfinished files
                self._meet(folder, name, now)
        if new:
            self._keep_busy(folder, now)

    def _meet(self, folder: _Folder, name: str, now: float) -> None:
        path = folder.path + name
        try:
            status = os.stat(path)
        except OSError:  # it is tried again at the next listing
            folder.names.discard(name)
            folder.listing = []
            return
        if stat.S_ISDIR(status.st_mode):
            if folder.depth < _MAX_DEPTH and not os.path.islink(path):
                folder.below[name] = below = _Folder(path + os.sep, folder.depth + 1)
                self._folders.append(below)
                self._keep_busy(below, now)
                self._visit(below, now)
        elif stat.S_ISREG(status.st_mode):
            folder.files[name] = stamp = stamp_of(status)
            if self._vanished.pop(path, None) == stamp:  # a share has only come back
                return
            self._date(stamp)
            missed = (
                self._mark_ns is not None and self._mark_ns < stamp.modified_ns <= self.newest_ns
            )
            if self._just_mounted and max(stamp[1:]) < self._old_before_ns and not missed:
                self.old += 1
            else:
                self._found.append(path)

    def _forget(self, folder: _Folder, name: str) -> None:
        folder.names.discard(name)
        if stamp := folder.files.pop(name, None):
            if len(self._vanished) >= _MAX_REMEMBERED:
                self._vanished.clear()
            self._vanished[folder.path + name] = stamp
        if below := folder.below.pop(name, None):
            below.gone = True
            for each in [*below.names]:
                self._forget(below, each)

    def _keep_busy(self, folder: _Folder, now: float) -> None:
        folder.busy_until = now + _BUSY_S
        if folder is not self._root:
            others = (each for each in self._likely if each is not folder)
            self._likely = [*others, folder][-_MAX_LIKELY:]

    def _check_all(self, folder: _Folder) -> None:
        for name in folder.files:
            self._rewritten(folder, name)

    def _rewritten(self, folder: _Folder, name: str) -> bool:
        try:
            stamp = stamp_of(os.stat(folder.path + name))
        except OSError:
            return False
        if stamp[:2] == folder.files.get(name, stamp)[:2]:
            return False
        folder.files[name] = stamp
        self._found.append(folder.path + name)
        return True
