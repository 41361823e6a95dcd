"""The first process of a custom function's PID namespace, run as a script with the command.

The kernel ends a PID namespace with its first process. A command that daemonises exits at once, so
it cannot be that process. This one stays for as long as the command or its daemons do, and exits
with their status. There is one for each instance, so it imports little.
"""

import os
import sys
import time

# What a command forked longer before its end is a helper that it forgot, and not its daemon.
_DAEMONISING_S = 20
_SECOND_FORK_S = 0.1
_SIGPIPE, _SIGXFSZ = 13, 25  # Python ignores them, and the command would inherit that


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
    if not (first_later_pid := os.fork()):
        os._exit(0)
    while True:
        try:
            pid, status = _wait()
        except ChildProcessError:
            return 0
        if status and pid < first_later_pid:
            return status


def main(command: list[str]) -> int:
    os.environ.pop("LC_CTYPE", None)  # Python's own addition
    # With no option, `unshare` only looks the command up as a shell would, or says why it cannot.
    argv = ["unshare", "--", *command]
    started = os.posix_spawnp(argv[0], argv, os.environ, setsigdef=(_SIGPIPE, _SIGXFSZ))
    while True:
        pid, status = _wait()
        if pid == started:
            return _await_daemons() if status == 0 and _has_daemonised() else status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
