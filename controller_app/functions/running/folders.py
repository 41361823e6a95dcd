"""What an instance has on disk: its own files, and a bounded log of its output."""

import contextlib
import os
import re
import shutil
from collections.abc import Generator, Mapping
from datetime import datetime, timezone
from pathlib import Path

from controller_app.functions.driver import Instance, Output
from controller_app.functions.running.reaper import OLDER, append

_MOST_SHOWN_BYTES = 2**18
_MOST_GONE = 100  # instances whose output is still there
# What util-linux 2.38 says when the process below it is killed, which is no word of the function's.
_NOISE = b"unshare: sigprocmask unblock failed: Invalid argument\n"


class Folder:
    """`private` is the agent's. The `log` and the instance's `files` are in it, unless kept."""

    def __init__(self, root: Path, instance: Instance) -> None:
        self.private = self._top = root / f"{instance.id}-{_file_name(instance.type)}"
        if instance.program and instance.program.keep_in:
            name = f"{_file_name(instance.label or instance.type)}-{instance.id}"
            self._top = Path(instance.program.keep_in, name).absolute()
        self.log, self.files = self._top / "output.log", self._top / "files"
        self.counters = self.private / "counters.json"

    def make(self) -> None:
        for folder in (self.private, self._top):
            folder.mkdir(0o700, parents=True, exist_ok=True)
        self.counters.unlink(missing_ok=True)
        self.files.mkdir(exist_ok=True)
        # A program that drops its privileges still has it as its working directory. The folder
        # above it keeps everyone else out.
        self.files.chmod(0o1777)

    def write(self, files: Mapping[str, str]) -> None:
        for name, text in files.items():
            (self.files / name).unlink(missing_ok=True)  # the last run may have left a link
            with (self.files / name).open("x", encoding="utf-8") as file:
                file.write(text)

    def note(self, event: str) -> None:
        """Adds a line of the agent's own to the output."""
        now = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
        lead = "" if self._last_bytes(1) in (b"", b"\n") else "\n"
        append(str(self.log), f"{lead}[sfclab {now}] {event}\n".encode(errors="replace"))

    def output(self, most_lines: int) -> Output:
        lines = self._last_bytes(_MOST_SHOWN_BYTES).replace(_NOISE, b"").splitlines()[-most_lines:]
        folder = str(self.files) if self.files.exists() else None
        return Output([line.decode(errors="replace") for line in lines], folder)

    def follow(self) -> Generator[bytes, None, None]:
        """What has been added to the log since the last step. The first step has nothing."""
        whence, unread = os.SEEK_END, b""
        while True:
            with self.log.open("a+b") as log:
                log.seek(0, whence)
                yield unread + log.read()
                while _is_at(log.fileno(), self.log):
                    yield log.read()
                whence, unread = os.SEEK_SET, log.read()

    def remove_files(self) -> None:
        shutil.rmtree(self.private / self.files.name, ignore_errors=True)

    def _last_bytes(self, count: int) -> bytes:
        found = b""
        for path in (self.log, Path(f"{self.log}{OLDER}")):
            with contextlib.suppress(OSError), path.open("rb") as log:
                wanted = count - len(found)
                log.seek(max(log.seek(0, os.SEEK_END) - wanted, 0))
                found = log.read(wanted) + found
        return found


class Folders:
    """An instance has the same folder after a restart, and its output outlasts it for a while."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._in_use: dict[str, Folder] = {}
        self._gone: dict[str, Folder] = {}

    def open(self, instance: Instance) -> Folder:
        folder = self.find(instance.id) or Folder(self._root, instance)
        folder.make()
        self._in_use[instance.id] = folder
        self._gone.pop(instance.id, None)
        return folder

    def find(self, instance_id: str) -> Folder | None:
        return self._in_use.get(instance_id) or self._gone.get(instance_id)

    def close(self, instance_id: str) -> None:
        if instance_id in self._in_use:
            self._gone[instance_id] = self._in_use[instance_id]
            self._in_use.pop(instance_id).remove_files()
        while len(self._gone) > _MOST_GONE:
            shutil.rmtree(self._gone.pop(next(iter(self._gone))).private, ignore_errors=True)


def _is_at(file: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file), path.stat())
    except FileNotFoundError:
        return False


def _file_name(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:50]
