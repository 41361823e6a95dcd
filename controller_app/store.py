"""The stored intent: one row of SQLite for each admitted chain."""

import json
import sqlite3
from pathlib import Path

from controller_app.deployment import Deployment
from topologies.errors import InputError
from topologies.schema import validate

FORMAT_VERSION = 1
_APPLICATION_ID = 0x5FC1AB


class Store:
    """Without a path, the intent lasts as long as the process. Callers take turns themselves."""

    def __init__(self, path: Path | None = None) -> None:
        self.origin = str(path) if path else "the state"
        try:
            self._db = sqlite3.connect(
                path or ":memory:", timeout=0, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise InputError(self.origin, f"cannot be opened: {error}") from None
        try:
            self.is_new = self._open()
        except BaseException:
            self._db.close()
            raise

    def _open(self) -> bool:
        db = self._db
        try:
            # The lock then lasts as long as the connection, and shuts out a second controller.
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.execute("BEGIN EXCLUSIVE")
            (application,) = db.execute("PRAGMA application_id").fetchone()
            (version,) = db.execute("PRAGMA user_version").fetchone()
            is_new = not application and not db.execute("SELECT 1 FROM sqlite_master").fetchone()
            if is_new:
                db.execute("CREATE TABLE chains (name TEXT PRIMARY KEY, deployment TEXT NOT NULL)")
                db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            elif application != _APPLICATION_ID:
                raise InputError(self.origin, "is not an sfclab state file")
            elif version != FORMAT_VERSION:
                raise InputError(
                    self.origin,
                    f"is in format {version}, and this sfclab reads format {FORMAT_VERSION}",
                )
            db.execute("COMMIT")
        except sqlite3.Error as error:
            if "locked" in str(error):
                raise InputError(self.origin, "is in use by another controller") from None
            raise InputError(self.origin, f"cannot be used as a state file: {error}") from None
        return is_new

    def load(self) -> list[Deployment]:
        try:
            rows = self._db.execute("SELECT deployment FROM chains ORDER BY rowid").fetchall()
            return [validate(Deployment, json.loads(text)) for (text,) in rows]
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(self.origin, f"is damaged: {error}") from None

    def save(self, deployment: Deployment) -> None:
        self._db.execute(
            "INSERT INTO chains VALUES (?, ?) "
            "ON CONFLICT (name) DO UPDATE SET deployment = excluded.deployment",
            (deployment.chain.name, deployment.model_dump_json()),
        )

    def delete(self, name: str) -> None:
        self._db.execute("DELETE FROM chains WHERE name = ?", (name,))

    def close(self) -> None:
        self._db.close()
