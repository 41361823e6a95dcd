"""The stored intent: one row of SQLite for each admitted chain, and a few facts beside them."""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from ipaddress import IPv4Address
from pathlib import Path

from pydantic import Field

from controller_app.steering.deployment import Deployment
from controller_app.steering.health import SILENT, LinkFault
from topologies.addresses import Mac
from topologies.network import Network
from topologies.reading.errors import InputError
from topologies.reading.schema import Name, Schema, validate

FORMAT_VERSION = 3
_APPLICATION_ID = 0x5FC1AB
# The statements that lead from each format to the next, starting from an empty file.
_MIGRATIONS = (
    "CREATE TABLE chains (name TEXT PRIMARY KEY, deployment TEXT NOT NULL)",
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "INSERT OR IGNORE INTO facts VALUES ('host_macs', '{}')",
)
# What the file has in place of a silent link's reason. It stays, however users are told of one.
_SILENT_MARK = "LLDP no longer crosses it"


class StoreError(RuntimeError):
    """The state could not be written, and is as it was."""


class Facts(Schema):
    new: bool = False  # the scenario's own chains have yet to be admitted
    drained: tuple[Name, ...] = ()
    down_links: tuple[tuple[Name, Name, str], ...] = ()  # the ends, and the reason
    host_macs: dict[Name, Mac] = Field(default_factory=dict)  # those that the file does not have
    leases: dict[Name, tuple[IPv4Address, float]] = Field(default_factory=dict)  # and their ends


class Store:
    """Without a path, the intent lasts as long as the process. Callers take turns themselves.

    The first write migrates an earlier format, so a file that is refused stays as it is.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.origin = str(path) if path else "the state"
        try:
            self._db = sqlite3.connect(
                path or ":memory:", timeout=0, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise InputError(self.origin, f"cannot be opened: {error}") from None
        try:
            self._open()
        except BaseException:
            self._db.close()
            raise

    def _open(self) -> None:
        db = self._db
        try:
            # The lock then lasts as long as the connection, and shuts out a second controller.
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.execute("BEGIN EXCLUSIVE")
            (application,) = db.execute("PRAGMA application_id").fetchone()
            (self._version,) = db.execute("PRAGMA user_version").fetchone()
            is_new = not application and not db.execute("SELECT 1 FROM sqlite_master").fetchone()
            if is_new:
                self._version = 0
            elif application != _APPLICATION_ID:
                raise InputError(self.origin, "is not an sfclab state file")
            elif not 1 <= self._version <= FORMAT_VERSION:
                cause = (
                    f"is in format {self._version}, and this sfclab reads up to {FORMAT_VERSION}"
                )
                raise InputError(self.origin, cause)
            (verdict,) = db.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise InputError(self.origin, f"is damaged: {verdict.splitlines()[-1]}")
            db.execute("COMMIT")
            self.facts = Facts()
            if is_new:
                self.note(new=True)
            elif self._version > 1:
                with self._reading():
                    rows = db.execute("SELECT name, value FROM facts")
                    self.facts = validate(Facts, {name: json.loads(text) for name, text in rows})
        except (sqlite3.Error, StoreError) as error:
            if "locked" in str(error):  # sqlite3 gives no error code before Python 3.11
                raise InputError(self.origin, "is in use by another controller") from None
            raise InputError(self.origin, f"cannot be used as a state file: {error}") from None

    def load(self) -> list[Deployment]:
        with self._reading():
            rows = self._db.execute("SELECT deployment FROM chains ORDER BY rowid").fetchall()
            return [validate(Deployment, json.loads(text)) for (text,) in rows]

    def save(self, changes: Mapping[str, Deployment | None]) -> None:
        """All or none, and on the disk when this returns. None deletes a chain."""
        with self._writing():
            for name, deployment in changes.items():
                if deployment is None:
                    self._db.execute("DELETE FROM chains WHERE name = ?", (name,))
                else:
                    self._db.execute(
                        "INSERT INTO chains VALUES (?, ?) "
                        "ON CONFLICT (name) DO UPDATE SET deployment = excluded.deployment",
                        (name, deployment.model_dump_json()),
                    )

    def note(self, **facts: object) -> None:
        facts = {name: value for name, value in facts.items() if value != getattr(self.facts, name)}
        if facts:
            with self._writing():
                rows = [(name, json.dumps(value, default=str)) for name, value in facts.items()]
                self._db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", rows)
            self.facts = self.facts.model_copy(update=facts)

    def down_links(self, network: Network) -> dict[int, LinkFault]:
        """By position in `network.links`. One that the network no longer has is left out."""
        return {
            network.link_index[a, b]: SILENT if stored == _SILENT_MARK else LinkFault(stored)
            for a, b, stored in self.facts.down_links
            if (a, b) in network.link_index
        }

    def note_down_links(self, network: Network, down: Mapping[int, LinkFault]) -> None:
        rows = (
            (network.links[i].a, network.links[i].b, _SILENT_MARK if fault.silent else fault.reason)
            for i, fault in down.items()
        )
        self.note(down_links=tuple(rows))

    def note_hosts(
        self,
        network: Network,
        macs: Mapping[str, str | None],
        leases: Mapping[str, tuple[IPv4Address, float]],
    ) -> None:
        learned = {h.name: macs[h.name] for h in network.hosts if macs[h.name] != h.mac}
        self.note(host_macs=learned, leases=leases)

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise InputError(self.origin, f"is damaged: {error}") from None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._db as db:  # commits, or rolls back
                db.execute("BEGIN")
                if self._version < FORMAT_VERSION:
                    for statement in _MIGRATIONS[self._version :]:
                        db.execute(statement)
                    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                yield
        except sqlite3.Error as error:
            raise StoreError(f"{self.origin} cannot be written: {error}") from error
        self._version = FORMAT_VERSION
