"""The record of a sweep's cells: a line of JSON for each, on disk as soon as it has ended."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from topologies.reading.errors import InputError, warn

FORMAT_VERSION = 1
FILE = "cells.jsonl"


class Journal:
    """`records` has the latest of each cell, by its id. Lines are only ever added."""

    def __init__(self, file: BinaryIO, path: Path) -> None:
        self._file, self._path = file, path
        self.records: dict[str, dict[str, Any]] = {}
        file.seek(0)
        line, damaged = b"\n", 0
        for line in file:
            record = _record_in(line)
            if record is None:
                damaged += bool(line.strip())
            elif record["version"] > FORMAT_VERSION:
                raise InputError(
                    str(path), "is from a later sfclab; upgrade, or give another --out"
                )
            else:
                self.records[record["id"]] = record
        if damaged:
            warn(str(path), f"{damaged} lines are cut short or damaged, and are passed over")
        self._lead = b"" if line.endswith(b"\n") else b"\n"

    def is_done(self, key: str) -> bool:
        return "metrics" in self.records.get(key, ())

    def inherit(self, key: str, former_key: str | None) -> None:
        """A measurement from before the datapath was recorded stands for its cell's new key."""
        record = self.records.get(former_key or "", {})
        if "metrics" in record and "datapath_used" not in record["metrics"]:
            record["metrics"]["datapath_used"] = "userspace"
            self.records.setdefault(key, record)

    def add(self, key: str, outcome: dict[str, Any]) -> None:
        record = self.records[key] = {"version": FORMAT_VERSION, "id": key} | outcome
        try:
            self._file.write(self._lead + json.dumps(record, allow_nan=False).encode() + b"\n")
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise InputError("--out", f"cannot write {self._path}: {error.strerror}") from None
        self._lead = b""


@contextlib.contextmanager
def open_journal(folder: Path) -> Iterator[Journal]:
    path = folder / FILE
    with contextlib.ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            file = held.enter_context(path.open("a+b"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError("--out", f"another sweep is writing to {folder}") from None
        except OSError as error:
            raise InputError("--out", f"cannot write {path}: {error.strerror}") from None
        yield Journal(file, path)


def _record_in(line: bytes) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except ValueError:
        return None
    if not isinstance(record, dict) or not isinstance(record.get("version"), int):
        return None
    whole = {"metrics", "chains", "warnings", "machine"} <= set(record) or "error" in record
    later = record["version"] > FORMAT_VERSION
    return record if later or (whole and isinstance(record.get("id"), str)) else None
