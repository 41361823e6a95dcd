"""A PID namespace and a run folder that cannot outlive the process that made them.

The namespace's first process waits on a pipe from its maker. When the pipe closes, even by
`kill -9`, it removes the folder and exits, and the kernel ends every other process in the
namespace. Network namespaces and their devices go when their last process does.
"""

import contextlib
import os
import secrets
import shutil
import signal
import stat
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from controller_app.functions.linux.namespaces import CommandError, Namespace

_INIT = 'mkdir -m 700 -- "$1" || exit; echo ready; read -r _; rm -rf -- "$1" || rm -rf -- "$1"'
_TERMINAL_SIGNALS = {signal.SIGINT, signal.SIGQUIT, signal.SIGHUP}
_CLOSE_TIMEOUT_S = 10


class Sandbox:
    def __init__(self) -> None:
        # Socket paths are limited to 108 bytes, so prefer a short root.
        root = "/run" if os.access("/run", os.W_OK) else tempfile.gettempdir()
        self.folder = Path(root, f"sfclab-{secrets.token_hex(4)}")
        self._children: list[subprocess.Popen[Any]] = []
        self._lock = threading.Lock()
        self._keeper = subprocess.Popen(
            ["unshare", "--pid", "--fork", "bash", "-c", _INIT, "sfclab-init", self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        assert self._keeper.stdout is not None
        try:
            with self._keeper.stdout:
                said = self._keeper.stdout.readline().decode().strip()
            if said != "ready":
                raise CommandError(f"cannot make a PID namespace and a run folder: {said}")
            self._pids = Namespace(f"/proc/{self._keeper.pid}/ns/pid_for_children", "pid")
        except BaseException:
            self._end_processes()
            raise

    def popen(
        self, argv: Sequence[str | Path], *, shielded: bool = True, **options: Any
    ) -> "subprocess.Popen[Any]":
        """Start a process in the sandbox. A shielded one does not hear the terminal's Ctrl-C.

        Shielding blocks the signals. A new session would do too, but the scheduler would then give
        each process a share of its own, and idle-priority work would no longer yield to the rest.
        """
        blocked = _TERMINAL_SIGNALS if shielded else set()
        with _uninterrupted(), self._lock, _blocked(blocked), self._pids.entered():
            self._children = [child for child in self._children if child.returncode is None]
            self._children.append(subprocess.Popen(argv, **options))
            return self._children[-1]

    def start_daemon(
        self, name: str, argv: Sequence[str | Path], **options: Any
    ) -> "subprocess.Popen[Any]":
        """Start a process whose output goes to a log in the run folder."""
        with (self.folder / f"{name}.log").open("a") as log:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return self.popen(argv, **streams | options)

    def log_tail(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")[-1500:].strip()

    def close(self) -> None:
        with _uninterrupted(), self._lock:
            self._pids.close()
            self._end_processes()
            shutil.rmtree(self.folder, ignore_errors=True)

    def _end_processes(self) -> None:
        pipe = self._keeper.stdin
        assert pipe is not None
        # A forked copy of this process may hold the pipe too, so do not count on end of file.
        with contextlib.suppress(OSError, ValueError), pipe:
            pipe.write(b"\n")
        deadline = time.monotonic() + _CLOSE_TIMEOUT_S
        # The namespace ends only once we have collected our own children in it.
        for process in (*self._children, self._keeper):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))


def own_run_folders() -> Iterator[Path]:
    """Those of this user's sandboxes, in any process. Anyone can make such a name in /tmp."""
    for root in ("/run", tempfile.gettempdir()):
        for folder in Path(root).glob("sfclab-*"):
            with contextlib.suppress(OSError):
                found = folder.lstat()
                if (found.st_uid, found.st_mode) == (os.geteuid(), stat.S_IFDIR | 0o700):
                    yield folder


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM, whose exception could lose a child that was just forked."""
    put_off: list[int] = []
    handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if callable(signal.getsignal(number)):
                handlers[number] = signal.signal(number, lambda heard, _: put_off.append(heard))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if put_off:
            signal.raise_signal(put_off[0])


@contextlib.contextmanager
def _blocked(signals: set[signal.Signals]) -> Iterator[None]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
