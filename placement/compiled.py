"""The decorators that compile kernels with numba: the solvers', and the testbed's delay line.

Kernels allocate nothing: they work in arrays that Python hands them. That lets numba drop its
reference counting, which would otherwise cost more than the arithmetic in a bundle of arrays.
"""

import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache

# Structured arrays and their records. In a kernel, fields read as attributes: `arcs[3].head`.
Array = Any
Record = Any

_F = TypeVar("_F", bound=Callable[..., Any])

_MODEL = ("model/occupancy.py", "solvers/kernels/terms.py")
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def record_type(ints: str = "", floats: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in ints.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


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
    function, so a digest in the name makes it notice the files whose kernels it imports, and
    the model's terms and constants, however they are imported.
    """
    always = {__file__, *(str(Path(__file__).parent / file) for file in _MODEL)}
    files = sorted(_source_files(function.__module__) | always)
    digest = hashlib.sha256(b"".join(Path(file).read_bytes() for file in files))
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    dispatcher = njit(**_OPTIONS)(function)
    dispatcher._cache = _LeanCache(function)
    return cast(_F, dispatcher)


class _LeanCache(FunctionCache):
    """Loads a kernel without first loading the compiler, which takes 40 MB and half a second.

    That is for numba's runtime, which kernels that allocate nothing do not use.
    """

    def load_overload(self, signature: object, target_context: object) -> Any:
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, target_context)


@cache
def _source_files(module: str) -> frozenset[str]:
    names = vars(sys.modules[module])
    imported = {value.__module__ for value in names.values() if hasattr(value, "py_func")}
    return frozenset({names["__file__"]}).union(*map(_source_files, imported - {module}))
