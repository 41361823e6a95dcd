"""Linux namespaces, entered by one thread at a time, and commands run inside them."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

# `os.setns` and `os.unshare` came with Python 3.12.
_LIBC = ctypes.CDLL(None, use_errno=True)
_CLONE_NEWNET = 0x40000000
_COMMAND_TIMEOUT_S = 60

Popen = Callable[..., "subprocess.Popen[str]"]


class CommandError(RuntimeError):
    """A system command failed. The message holds what it printed."""


def _check(result: int, action: str) -> None:
    if result != 0:
        number = ctypes.get_errno()
        raise OSError(number, f"cannot {action} a namespace: {os.strerror(number)}")


@contextmanager
def _returning(kind: str) -> Iterator[None]:
    home = os.open(f"/proc/thread-self/ns/{kind}", os.O_RDONLY)
    try:
        yield
    finally:
        try:
            _check(_LIBC.setns(home, 0), "leave")
        finally:
            os.close(home)


class Namespace:
    """An open handle, which keeps a network or PID namespace alive."""

    def __init__(self, path: str, kind: str = "net") -> None:
        self._kind = kind
        self._fd = os.open(path, os.O_RDONLY)

    @classmethod
    def new_network(cls) -> "Namespace":
        with _returning("net"):
            _check(_LIBC.unshare(_CLONE_NEWNET), "create")
            return cls("/proc/thread-self/ns/net")

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets, devices and child processes made in this block belong to the namespace."""
        with _returning(self._kind):
            _check(_LIBC.setns(self._fd, 0), "enter")
            yield

    @property
    def path(self) -> str:
        """How another process can name it."""
        return f"/proc/{os.readlink('/proc/self')}/fd/{self._fd}"

    @property
    def inode(self) -> int:
        return os.fstat(self._fd).st_ino

    def set_sysctls(self, settings: dict[str, int]) -> None:
        with self.entered():
            set_sysctls(settings)

    def close(self) -> None:
        if self._fd >= 0:
            os.close(self._fd)
            self._fd = -1


def set_sysctls(settings: dict[str, int]) -> None:
    """Keys are paths below /proc/sys/net. A feature that the kernel lacks needs no setting."""
    for key, value in settings.items():
        path = Path("/proc/sys/net", key)
        if path.exists():
            path.write_text(str(value))


def read_proc(path: str) -> str:
    """In a third of the time of `Path.read_text`, for files that are read in every round."""
    file = os.open(path, os.O_RDONLY)
    try:
        return b"".join(iter(lambda: os.read(file, 4096), b"")).decode(errors="replace")
    finally:
        os.close(file)


def has_ipv6() -> bool:
    return Path("/proc/sys/net/ipv6").exists()


# Without this, each new interface sends IPv6 multicast of its own.
NO_IPV6 = {"ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1}
# Chains carry packets whose source a reverse-path check would not expect.
NO_PATH_CHECK = {"ipv4/conf/all/rp_filter": 0, "ipv4/conf/default/rp_filter": 0}


def run_command(popen: Popen, argv: Sequence[str], script: str = "") -> str:
    """Run `argv` with `script` as its input. Returns its output, or raises `CommandError`."""
    pipe = subprocess.PIPE
    with popen(argv, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            output, errors = process.communicate(script, timeout=_COMMAND_TIMEOUT_S)
        except BaseException as error:
            process.kill()
            if isinstance(error, subprocess.TimeoutExpired):
                raise CommandError(f"{argv[0]} did not end in {_COMMAND_TIMEOUT_S} s") from None
            raise
    if process.returncode != 0:
        raise CommandError(f"{argv[0]} failed: {errors.strip() or f'status {process.returncode}'}")
    return output


def run_ip(popen: Popen, script: str, *options: str) -> None:
    """Each line of `script` is one command of iproute2's."""
    run_command(popen, ["ip", *options, "-batch", "-"], script)
