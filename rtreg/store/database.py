"""The data directory, and the SQLite database of runs and motion records in it."""

import json
import secrets
import sqlite3
import threading
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import filelock

from rtreg.errors import InputError
from rtreg.quality.motion import Motion, to_fields

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL,
    details TEXT NOT NULL
);
CREATE TABLE motion (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    run_id TEXT NOT NULL REFERENCES runs (id),
    volume INTEGER NOT NULL,
    record TEXT NOT NULL,
    UNIQUE (run_id, volume)
);
CREATE INDEX motion_by_run ON motion (run_id, cursor);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
# A run's records are numbered from 0 without gaps, so the last one gives the count at once.
_RUNS = """
SELECT id, state, details, (SELECT coalesce(max(volume) + 1, 0) FROM motion WHERE run_id = id)
FROM runs
"""
_CHECKPOINT_S = 5.0


class Store:
    """One server's hold on a data directory. Any thread may call it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._path = folder / "rtreg.sqlite"
        self._claim = filelock.FileLock(folder / "rtreg.lock", thread_local=False)
        self._writing = threading.Lock()
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._claim.acquire(timeout=0)
            try:
                self._writer = self._open()
            except BaseException:
                self._claim.release()
                raise
        except filelock.Timeout:
            raise InputError(f"another server is using {folder}; give another --data-dir") from None
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"cannot keep runs in {folder}: {error}; give another --data-dir"
            ) from None
        self._readers: list[sqlite3.Connection] = []
        self._closing = threading.Event()
        self._checkpoints = threading.Thread(target=self._checkpoint, name="rtreg-checkpoint")
        self._checkpoints.start()

    def close(self) -> None:
        self._closing.set()
        self._checkpoints.join()
        for connection in (*self._readers, self._writer):
            connection.close()
        self._claim.release()

    def add_run(self, details: dict[str, Any]) -> tuple[str, Path]:
        """Record a new run. Returns its id, and the empty folder for its images."""
        now = datetime.now(UTC)
        run_id = f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        folder = self.folder / "runs" / run_id
        folder.mkdir(parents=True)
        text = json.dumps({"started_at": now.isoformat(timespec="milliseconds"), **details})
        self._write("INSERT INTO runs (id, state, details) VALUES (?, 'running', ?)", run_id, text)
        return run_id, folder

    def amend_run(self, run_id: str, details: dict[str, Any]) -> None:
        patch = json.dumps(details)
        self._write("UPDATE runs SET details = json_patch(details, ?) WHERE id = ?", patch, run_id)

    def end_run(self, run_id: str, state: str) -> None:
        self._write("UPDATE runs SET state = ? WHERE id = ?", state, run_id)

    def add_motion(self, run_id: str, motion: Motion) -> None:
        record = json.dumps(to_fields(motion), allow_nan=False)
        insert = "INSERT INTO motion (run_id, volume, record) VALUES (?, ?, ?)"
        self._write(insert, run_id, motion.index, record)

    def runs(self) -> list[dict[str, Any]]:
        """Every run, newest first."""
        return [_run(*row) for row in self._read(_RUNS + "ORDER BY number DESC")]

    def run(self, run_id: str) -> dict[str, Any] | None:
        rows = self._read(_RUNS + "WHERE id = ?", run_id)
        return _run(*rows[0]) if rows else None

    def motion(self, run_id: str) -> list[str]:
        """A run's records in volume order, each as JSON."""
        rows = self._read("SELECT record FROM motion WHERE run_id = ? ORDER BY volume", run_id)
        return [record for (record,) in rows]

    def motion_after(
        self, cursor: int, run_id: str | None, limit: int
    ) -> list[tuple[int, str, str]]:
        """The (cursor, run, JSON) of the records that follow a cursor, of one run or of all."""
        select = "SELECT cursor, run_id, record FROM motion WHERE cursor > ?"
        if run_id is None:
            return self._read(f"{select} ORDER BY cursor LIMIT ?", cursor, limit)
        return self._read(f"{select} AND run_id = ? ORDER BY cursor LIMIT ?", cursor, run_id, limit)

    def last_cursor(self) -> int:
        return int(self._read("SELECT coalesce(max(cursor), 0) FROM motion")[0][0])

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)

    def _open(self) -> sqlite3.Connection:
        connection = self._connect()
        try:
            version = connection.execute("PRAGMA user_version").fetchone()[0]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{self.folder} is in format {version}, and this rtreg reads up to "
                    f"{FORMAT_VERSION}; upgrade rtreg, or give another --data-dir"
                )
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = NORMAL")
            # A checkpoint waits for the disk, so it has a thread of its own.
            connection.execute("PRAGMA wal_autocheckpoint = 0")
            if version == 0:
                connection.executescript(_SCHEMA)
            connection.execute("UPDATE runs SET state = 'interrupted' WHERE state = 'running'")
        except BaseException:
            connection.close()
            raise
        return connection

    def _checkpoint(self) -> None:
        with closing(self._connect()) as connection:
            while not self._closing.wait(_CHECKPOINT_S):
                try:
                    connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
                except sqlite3.Error:
                    continue  # the log keeps everything, and writers report a failing disk

    def _write(self, statement: str, *values: object) -> None:
        with self._writing:
            self._writer.execute(statement, values)

    def _read(self, statement: str, *values: object) -> list[Any]:
        """Readers borrow connections of their own, so that none ever holds up a writer."""
        try:
            connection = self._readers.pop()
        except IndexError:
            connection = self._connect()
        try:
            return connection.execute(statement, values).fetchall()
        finally:
            self._readers.append(connection)


def _run(run_id: str, state: str, details: str, volumes: int) -> dict[str, Any]:
    return {"id": run_id, "state": state, "volumes": volumes, **json.loads(details)}
