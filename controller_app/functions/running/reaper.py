"""The first process of a custom function's PID namespace, run with a log file and the command.

The kernel ends a PID namespace with its first process. A command that daemonises exits at once, so
it cannot be that process. This one stays for as long as the command or its daemons do, copies their
output to the log, and exits with their status. There is one for each instance, so it imports
little.
"""

import _thread
import os
import select
import sys
import time

# A log that reaches this size replaces the older one, which has this ending.
_LOG_BYTES, OLDER = 2**18, ".1"
# What a command forked longer before its end is a helper that it forgot, and not its daemon.
_DAEMONISING_S = 20
_SECOND_FORK_S = 0.1
_SIGPIPE, _SIGXFSZ = 13, 25  # Python ignores them, and the command would inherit that


def append(log: str, data: bytes) -> None:
    """A full disk loses the output, and must not stop the function."""
    try:
        with open(log, "ab") as file:
            file.write(data)
            is_full = file.tell() >= _LOG_BYTES
        if is_full:
            os.replace(log, log + OLDER)
    except OSError:
        return


class _Copier:
    """Copies from a pipe to the log. This process keeps both ends, so the pipe never ends."""

    def __init__(self, log: str) -> None:
        self._log, self._lock = log, _thread.allocate_lock()
        self._outlet, self.inlet = os.pipe()
        _thread.start_new_thread(self._run, ())

    def _run(self) -> None:
        while select.select([self._outlet], [], []):
            self.copy()

    def copy(self) -> None:
        """All that the pipe holds now."""
        with self._lock:
            if select.select([self._outlet], [], [], 0)[0]:
                append(self._log, os.read(self._outlet, _LOG_BYTES))


def _wait() -> tuple[int, int]:
    """The next child to end, and its status as a shell gives it."""
    pid, status = os.wait()
    code = os.waitstatus_to_exitcode(status)
    return pid, code if code >= 0 else 128 - code


def _age_s(pid: str) -> float:
    with open(f"/proc/{pid}/stat", "rb") as stat:
        ticks = int(stat.read().rpartition(b")")[2].split()[19])
    return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


def _has_daemonised() -> bool:
    with open("/proc/thread-self/children") as children:
        return any(_age_s(pid) < _DAEMONISING_S for pid in children.read().split())


def _await_daemons() -> int:
    """Until one fails or all have ended. What they fork and abandon later may fail freely."""
    time.sleep(_SECOND_FORK_S)
    first_later_pid = os.posix_spawnp("true", ["true"], os.environ)
    while True:
        try:
            pid, status = _wait()
        except ChildProcessError:
            return 0
        if status and pid < first_later_pid:
            return status


def main(log: str, command: list[str]) -> int:
    os.environ.pop("LC_CTYPE", None)  # Python's own addition
    copier = _Copier(log)
    streams = [(os.POSIX_SPAWN_DUP2, copier.inlet, stream) for stream in (1, 2)]
    # With no option, `unshare` only looks the command up as a shell would, or says why it cannot.
    argv = ["unshare", "--", *command]
    started = os.posix_spawnp(
        argv[0], argv, os.environ, file_actions=streams, setsigdef=(_SIGPIPE, _SIGXFSZ)
    )
    while True:
        pid, status = _wait()
        if pid == started:
            status = _await_daemons() if status == 0 and _has_daemonised() else status
            copier.copy()
            return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
