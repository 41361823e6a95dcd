"""Keeps object files: in `NUMBA_CACHE_DIR`, else beside the source, else in the user's cache."""

import contextlib
import hashlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from topologies.reading.errors import InputWarning

_CHECKSUM_BYTES = 32


class File:
    """That of `function`. `key` has all that its content depends on."""

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        self._name = f"{function.__module__}.{function.__name__}.{digest}.kernel"
        self._folders = _folders(Path(function.__code__.co_filename).parent)

    def read(self) -> bytes | None:
        """None if it is missing or damaged."""
        for folder in self._folders:
            with contextlib.suppress(OSError):
                stored = (folder / self._name).read_bytes()
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(content).digest() == checksum:
                    return content
        return None

    def create(self, build: Callable[[], bytes]) -> bytes:
        """If another process is building it, wait for that."""
        content = None
        for folder in filter(_is_writable, self._folders):
            with contextlib.suppress(OSError), _locked(folder / self._name):
                if (built := self.read()) is not None:
                    return built
                content = content or build()
                (folder / self._name).write_bytes(hashlib.sha256(content).digest() + content)
                return content
        _warn_unkept()
        return content or build()


def can_keep() -> bool:
    """Whether what one process compiles is of use to another."""
    return any(map(_is_writable, _folders(Path(__file__).parent)))


def _folders(source: Path) -> list[Path]:
    chosen = [Path(name)] if (name := os.environ.get("NUMBA_CACHE_DIR")) else []
    if chosen and _is_writable(chosen[0]):
        return chosen
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sfclab")
    return [*chosen, source / "__pycache__", *([users] if users.is_absolute() else [])]


def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK | os.X_OK)
    return False


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("ab") as file:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):  # some network file systems have no locks
                fcntl.flock(file, fcntl.LOCK_EX)
        yield


@cache
def _warn_unkept() -> None:
    warnings.warn(
        "compiled code cannot be saved, so every run compiles it again; "
        "set NUMBA_CACHE_DIR to a folder that you can write to",
        InputWarning,
        stacklevel=1,
    )
