"""A server's hold on a data directory, and all that it writes to the database there."""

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
from rtreg.quality.tally import Tally
from rtreg.store.archive import DATABASE, FORMAT_VERSION, Archive, require_known

_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL,
    scanner TEXT NOT NULL,
    visit TEXT NOT NULL,
    details TEXT NOT NULL,
    tally TEXT NOT NULL DEFAULT '{{}}'
);
CREATE INDEX runs_by_state ON runs (state);
CREATE INDEX runs_by_scanner ON runs (scanner);
CREATE INDEX runs_by_visit ON runs (visit);
CREATE TABLE records (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    run_id TEXT NOT NULL REFERENCES runs (id),
    type TEXT NOT NULL,
    number INTEGER NOT NULL,
    record TEXT NOT NULL,
    UNIQUE (run_id, type, number)
);
CREATE INDEX records_by_run ON records (run_id, cursor);
CREATE TABLE limits (name TEXT PRIMARY KEY, value TEXT NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
# A record that is written again keeps its cursor. A changed alert gets a new one, and so is news.
_PUT = """
INSERT INTO records (run_id, type, number, record) VALUES (?, ?, ?, ?)
ON CONFLICT (run_id, type, number) DO UPDATE SET record = excluded.record
"""
_SET_IN_ALERTS = """
INSERT OR REPLACE INTO records (run_id, type, number, record)
SELECT run_id, type, number, json_set(record, '$.{0}', json('{1}')) FROM records
WHERE type = 'alert' AND json_type(record, '$.{0}') != '{1}' AND {2}
"""
_CHECKPOINT_S = 5.0

Statement = tuple[Any, ...]
"""SQL, then its values."""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class Store(Archive):
    def __init__(self, folder: Path) -> None:
        self._path = folder / DATABASE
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
        super().__init__(folder)
        self._closing = threading.Event()
        self._checkpoints = threading.Thread(target=self._checkpoint, name="rtreg-checkpoint")
        self._checkpoints.start()

    def close(self) -> None:
        self._closing.set()
        self._checkpoints.join()
        super().close()
        self._writer.close()
        self._claim.release()

    def add_run(self, scanner: str, visit: str | None, details: dict[str, Any]) -> str:
        """Record a new run, and make its folder. Without a visit, it begins one of its own id."""
        run_id = f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"
        self.run_folder(run_id).mkdir(parents=True)
        text = json.dumps({"started_at": now(), "ended_at": None, "note": "", **details})
        insert = "INSERT INTO runs (id, state, scanner, visit, details) VALUES (?, ?, ?, ?, ?)"
        self._write((insert, run_id, "running", scanner, visit or run_id, text))
        return run_id

    def amend_run(self, run_id: str, details: dict[str, Any]) -> None:
        """A key such as `notices.visit` sets a value inside another."""
        self._write(*_amending(run_id, details))

    def move_run(self, run_id: str, visit: str) -> None:
        self._write(("UPDATE runs SET visit = ? WHERE id = ?", visit, run_id))

    def end_run(self, run_id: str, state: str) -> None:
        self._write(
            ("UPDATE runs SET state = ? WHERE id = ?", state, run_id),
            *_amending(run_id, {"ended_at": now()}),
            (_SET_IN_ALERTS.format("active", "false", "run_id = ?"), run_id),
        )

    def put(
        self, run_id: str, number: int, records: dict[str, Any], tally: Tally | None = None
    ) -> None:
        """Store records of one number by their types, together with the run's totals."""
        statements: list[Statement] = [
            (_PUT, run_id, kind, number, json.dumps(record, allow_nan=False))
            for kind, record in records.items()
        ]
        if tally:
            update = "UPDATE runs SET tally = ? WHERE id = ?"
            statements.append((update, json.dumps(vars(tally), allow_nan=False), run_id))
        self._write(*statements)

    def end_alert(self, run_id: str, number: int) -> None:
        self._set_in_alert("active", "false", run_id, number)

    def acknowledge(self, run_id: str, number: int) -> None:
        self._set_in_alert("acknowledged", "true", run_id, number)

    def changed_limits(self) -> dict[str, Any]:
        """Those that were set on the page."""
        return {name: json.loads(value) for name, value in self._read("SELECT * FROM limits")}

    def change_limits(self, changes: dict[str, Any]) -> None:
        insert = "INSERT OR REPLACE INTO limits VALUES (?, ?)"
        self._write(*((insert, name, json.dumps(value)) for name, value in changes.items()))

    def _set_in_alert(self, name: str, value: str, run_id: str, number: int) -> None:
        statement = _SET_IN_ALERTS.format(name, value, "run_id = ? AND number = ?")
        self._write((statement, run_id, number))

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._path, isolation_level=None, check_same_thread=False)

    def _open(self) -> sqlite3.Connection:
        connection = self._connect()
        try:
            version = connection.execute("PRAGMA user_version").fetchone()[0]
            require_known(self._path.parent, version)
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = NORMAL")
            # A checkpoint waits for the disk, so it has a thread of its own.
            connection.execute("PRAGMA wal_autocheckpoint = 0")
            if version == 0:
                connection.executescript(_SCHEMA)
            left_open = "run_id IN (SELECT id FROM runs WHERE state = 'running')"
            connection.execute(_SET_IN_ALERTS.format("active", "false", left_open))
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

    def _write(self, *statements: Statement) -> None:
        """All of them, or none."""
        with self._writing, self._writer:
            if len(statements) > 1:
                self._writer.execute("BEGIN")
            for statement, *values in statements:
                self._writer.execute(statement, values)


def _amending(run_id: str, details: dict[str, Any]) -> list[Statement]:
    update = "UPDATE runs SET details = json_set(details, ?, json(?)) WHERE id = ?"
    return [(update, f"$.{key}", json.dumps(value), run_id) for key, value in details.items()]
