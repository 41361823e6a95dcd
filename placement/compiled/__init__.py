"""The decorators that compile kernels with numba: the solvers', and the testbed's delay line.

Kernels allocate nothing: they work in arrays that Python hands them. That lets numba drop its
reference counting, which would otherwise cost more than the arithmetic in a bundle of arrays.

Importing numba takes longer than most commands' work, so only `compiler` does. It turns an entry
point into an object file, which `store` keeps and `loader` links into this process.
"""

import contextlib
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

# Structured arrays and their records. In a kernel, fields read as attributes: `arcs[3].head`.
Array = Any
Record = Any

_F = TypeVar("_F", bound=Callable[..., Any])

_ALWAYS_READ = (
    "compiled/__init__.py",
    "compiled/bundles.py",
    "compiled/compiler.py",
    "model/occupancy.py",
    "solvers/kernels/terms.py",
)
# An array's flags: 1 for C order, 2 for Fortran order, and 0x400 if it is writable.
_LAYOUT_FLAGS = 0x403
_LAYOUTS = {
    order | writable: name + " read-only" * (not writable)
    for order, name in enumerate("ACFC")
    for writable in (0, 0x400)
}
_NUMBERS: dict[type, str] = {
    **dict.fromkeys((bool, np.bool_), "bool"),
    **dict.fromkeys((int, np.int64), "int"),
    **dict.fromkeys((float, np.float64), "float"),
}
_may_compile = ContextVar("may_compile", default=True)


class NotCompiledError(Exception):
    """See `cached_only`."""


def record_type(ints: str = "", floats: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in ints.split()] + [(name, "f8") for name in floats.split()]
    return np.dtype(fields, align=True)


def constant(value: int) -> int:
    """An integer to pass to kernels. numba compiles a kernel again for each plain literal."""
    return cast(int, np.int64(value))


def kernel(function: _F) -> _F:
    """A function that only other kernels call."""
    return cast(_F, _Kernel(function))


def inlined(function: _F) -> _F:
    """A kernel so small that passing its bundles would cost more than its work."""
    return cast(_F, _Kernel(function, inline=True))


def entry_point(function: _F) -> _F:
    """A kernel that Python calls, without the GIL. It is cached on disk with all that it calls."""
    return cast(_F, _EntryPoint(function))


def fixed_entry_point(function: _F) -> _F:
    """An entry point that is always given the same types. Only its first call looks."""
    return cast(_F, _FixedEntryPoint(function))


def load_entry_point(entry: Callable[..., Any], *arguments: object) -> None:
    """Have an entry point ready for arguments like these, without calling it."""
    cast(_EntryPoint, entry).code_for(arguments)


@contextlib.contextmanager
def cached_only() -> Iterator[None]:
    """An entry point that would have to be compiled raises `NotCompiledError` instead."""
    token = _may_compile.set(False)
    try:
        yield
    finally:
        _may_compile.reset(token)


class _Kernel:
    def __init__(self, function: Callable[..., Any], *, inline: bool = False) -> None:
        self.py_func, self._inline = function, inline

    @cached_property
    def _dispatcher(self) -> Any:
        from placement.compiled.compiler import dispatcher

        return dispatcher(self.py_func, inline=self._inline)

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this when it meets the kernel in another."""
        return self._dispatcher._numba_type_


class _EntryPoint(_Kernel):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        always = {str(Path(__file__).parents[1] / file) for file in _ALWAYS_READ}
        files = sorted(_source_files(function.__module__) | always)
        self.source_digest = hashlib.sha256(b"".join(map(_digest, files))).hexdigest()
        self._loaded: dict[object, Callable[[tuple[Any, ...]], Any]] = {}

    def __call__(self, *arguments: object) -> Any:
        return self.code_for(arguments)(arguments)

    def code_for(self, arguments: tuple[Any, ...]) -> Callable[[tuple[Any, ...]], Any]:
        types = _types(arguments)
        code = self._loaded.get(types)
        if code is None:
            from placement.compiled import loader, store

            def build() -> bytes:
                from placement.compiled.compiler import object_file

                return object_file(self.py_func, arguments)

            file = store.File(self.py_func, f"{self.source_digest} {loader.platform()} {types}")
            content = file.read()
            if content is None and not _may_compile.get():
                raise NotCompiledError(self.py_func.__name__)
            code = self._loaded[types] = loader.link(content or file.create(build))
        return code


class _FixedEntryPoint(_EntryPoint):
    _code: Callable[[tuple[Any, ...]], Any] | None = None

    def __call__(self, *arguments: object) -> Any:
        if self._code is None:
            self._code = self.code_for(arguments)
        return self._code(arguments)


def _types(values: tuple[Any, ...], array: Any = np.ndarray) -> tuple[object, ...]:
    """All that decides how numba types them. The machine code checks none of it."""
    return type(values), *[
        (value.dtype, value.ndim, _LAYOUTS[value.flags.num & _LAYOUT_FLAGS])
        if isinstance(value, array)
        else _types(value)
        if isinstance(value, tuple)
        else _NUMBERS.get(type(value)) or value.dtype
        for value in values
    ]


@cache
def _digest(file: str) -> bytes:
    return hashlib.sha256(Path(file).read_bytes()).digest()


@cache
def _source_files(module: str) -> frozenset[str]:
    """The module's own, and those of the kernels that it imports."""
    names = vars(sys.modules[module])
    imported = {each.py_func.__module__ for each in names.values() if isinstance(each, _Kernel)}
    return frozenset({names["__file__"]}).union(*map(_source_files, imported - {module}))
