"""The processes of a function that runs a command, from their start to their end."""

import contextlib
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

from controller_app.functions.driver import INSIDE, OUTSIDE, Command, FunctionError, Instance
from controller_app.functions.linux.namespaces import Popen, read_proc
from controller_app.functions.placeholders import filled, values_of
from controller_app.functions.running.folders import Folder

_LOG = logging.getLogger(__name__)
_REAPER = (sys.executable, "-I", "-S", str(Path(__file__).with_name("reaper.py")))
_READY_TIMEOUT_S = 20
# A command that does not say when it is ready is taken to be so if it survives this long.
_SETTLE_S = 0.5
# One that is still there after this long is a daemon, and not one that sets the kernel up and ends.
_DAEMON_S = 5.0
_REMEMBERED_BYTES = 2**14  # of its output, while it starts
_GRACE_S, _KILL_TIMEOUT_S = 0.5, 1.0


class Process(NamedTuple):
    pid: int
    states: frozenset[str]  # of its threads, as `ps` shows them


def variables(instance: Instance, folder: Folder) -> dict[str, str]:
    """What an instance's command finds in its environment, beside `PATH`."""
    return {
        "SFCLAB_INSIDE": INSIDE,
        "SFCLAB_OUTSIDE": OUTSIDE,
        "SFCLAB_CONFIG": json.dumps(instance.config),
        "SFCLAB_COUNTERS": str(folder.counters),
    } | {name: " ".join(each) for name, each in values_of(instance, folder.files).items()}


class Program:
    """It runs in the caller's network namespace, and in a PID namespace that holds all it forks."""

    def __init__(self, popen: Popen, instance: Instance, command: Command, folder: Folder) -> None:
        self._ready, self._counters = command.ready, folder.counters
        self._has_reaper = instance.program is not None  # a built-in one never forks
        self._is_routed = command.mode == "routed"
        self._ready_at: float | None = None
        self._is_daemon, self._kill_at = False, 0.0
        values = values_of(instance, folder.files)
        folder.write(
            {
                name: "\n".join(filled(text.split("\n"), values)) + "\n"
                for name, text in command.files.items()
            }
        )
        reaper = (*_REAPER, str(folder.log)) if self._has_reaper else ()
        argv = [*reaper, *filled(command.command, values)]
        self._output, self._printed = folder.follow(), b""
        next(self._output)
        with folder.log.open("a") as output:
            self._unshare = popen(
                ["unshare", "--pid", "--fork", "--kill-child", "--", *argv],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={"PATH": os.environ.get("PATH", os.defpath)} | variables(instance, folder),
                cwd=None if command.is_bare else folder.files,
            )

    def await_ready(self) -> None:
        started = time.monotonic()
        with contextlib.closing(self._output):
            while not self._is_ready(time.monotonic() - started):
                time.sleep(0.005)
        self._ready_at = time.monotonic()

    @property
    def status(self) -> int | None:
        return self._unshare.poll()

    def has_exited(self) -> bool:
        return self._unshare.poll() is not None

    def is_alive(self) -> bool:
        """One that set the kernel up and exited is alive too."""
        status = self._unshare.poll()
        if status is None and self._ready_at is not None:
            self._is_daemon |= time.monotonic() > self._ready_at + _DAEMON_S
        return status is None or (status == 0 and not self._is_daemon)

    def processes(self) -> list[Process]:
        """The command's own, without zombies."""
        return [each for each in self._tree()[1 + self._has_reaper :] if each.states]

    def published_counters(self) -> dict[str, int]:
        """What it has written about itself, which it need not do."""
        try:
            published = json.loads(self._counters.read_text())
        except (OSError, ValueError):
            return {}
        items = published.items() if isinstance(published, dict) else ()
        return {name: value for name, value in items if type(value) is int}

    def begin_ending(self, *, gently: bool) -> None:
        """Returns at once. A gentle end lets a daemon remove its PID file and flush its logs."""
        if gently and self._has_reaper:
            self._kill_at = time.monotonic() + _GRACE_S
            for process in self.processes():
                _signal(process.pid, signal.SIGTERM)
        else:
            self._kill()

    def await_end(self) -> None:
        """For a bounded time: a process that is stuck in the kernel cannot be killed."""
        if self._exits_by(self._kill_at):
            return
        self._kill()
        if not self._exits_by(time.monotonic() + _KILL_TIMEOUT_S):
            _LOG.warning("a function below process %d was killed, and lingers", self._unshare.pid)
            threading.Thread(target=self._unshare.wait, daemon=True).start()

    def _exits_by(self, deadline: float) -> bool:
        while not self.has_exited() and time.monotonic() < deadline:
            time.sleep(0.001)
        return self.has_exited()

    def _is_ready(self, waited_s: float) -> bool:
        status = self._unshare.poll()
        self._printed = self._printed[-_REMEMBERED_BYTES:] + next(self._output)
        printed = self._printed.decode(errors="replace")
        if status:
            raise FunctionError(f"its command ended with status {status}: {printed[-300:].strip()}")
        if self._ready is None:
            return status == 0 or (waited_s > _SETTLE_S and not self._is_loading(waited_s))
        if self._ready not in printed and (status == 0 or waited_s > _READY_TIMEOUT_S):
            raise FunctionError(f"its command did not print {self._ready!r}")
        return self._ready in printed

    def _is_loading(self, waited_s: float) -> bool:
        """A router that was let loose before it had its rules would filter nothing."""
        if not self._is_routed or waited_s > _DAEMON_S:
            return False
        processes = self.processes()
        return not processes or any(each.states & {"R", "D"} for each in processes)

    def _kill(self) -> None:
        """The namespace's first process, so that `unshare` returns once all of it is gone."""
        if first := self._tree()[1:2]:
            _signal(first[0].pid, signal.SIGKILL)
            self._unshare.send_signal(signal.SIGCONT)
        else:
            self._unshare.kill()

    def _tree(self) -> list[Process]:
        """`unshare` and all below it, with parents before their children."""
        found: list[Process] = []
        pids = [] if self.has_exited() else [self._unshare.pid]
        for pid in pids:
            states = set()
            with contextlib.suppress(OSError):
                is_ours = len(found) <= self._has_reaper  # with one thread, whose state is moot
                for thread in [str(pid)] if is_ours else os.listdir(f"/proc/{pid}/task"):
                    with contextlib.suppress(OSError, IndexError):
                        task = f"/proc/{pid}/task/{thread}"
                        pids += map(int, read_proc(f"{task}/children").split())
                        if not is_ours:
                            states.add(read_proc(f"{task}/stat").rpartition(") ")[2][0])
            found.append(Process(pid, frozenset(states - {"Z", "X"})))
        return found


def _signal(pid: int, number: signal.Signals) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, number)
