"""The decorators that compile the search's kernels with numba.

Kernels allocate nothing: they work in arrays that Python hands them. That lets numba drop its
reference counting, which would otherwise cost more than the arithmetic in a bundle of arrays.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

# Structured arrays and their records. In a kernel, fields read as attributes: `arcs[3].head`.
Array = Any
Record = Any

_F = TypeVar("_F", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def constant(value: int) -> int:
    """An integer to pass to kernels. numba compiles a kernel again for each plain literal."""
    return cast(int, np.int64(value))


def kernel(function: _F) -> _F:
    """A function that only other kernels call."""
    return cast(_F, njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """A kernel so small that passing its bundles would cost more than its work."""
    return cast(_F, njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def entry_point(function: _F) -> _F:
    """A kernel that Python calls, cached on disk with all that it calls.

    numba only notices a change to the entry point's own file. It names cache files after the
    function, so a digest of the whole package in the name makes it notice the rest.
    """
    function.__qualname__ += f"_{_DIGEST}"
    return cast(_F, njit(cache=True, **_OPTIONS)(function))
