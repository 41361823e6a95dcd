"""Links an object file from `compiler` into this process, without importing numba."""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

ENTRY, ENVIRONMENT = "sfclab_entry", "sfclab_environment"

_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "ENABLE_AVX", "OPT")
_C_FUNCTION = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
)
_engines: list[llvm.ExecutionEngine] = []  # they own the code


@cache
def platform() -> str:
    """All but the source and the types that machine code depends on."""
    numba = (_numba_folder() / "_version.py").read_text()
    processor = llvm.get_process_triple(), llvm.get_host_cpu_name()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        features = ""
    settings = [os.environ.get(f"NUMBA_{name}") for name in _SETTINGS]
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return repr((python, numba, llvm.llvm_version_info, processor, features, settings))


def link(content: bytes) -> Callable[[tuple[Any, ...]], Any]:
    """The entry point, as a function of a tuple of arguments."""
    _offer_helpers()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(content))
    engine.finalize_object()
    _engines.append(engine)
    # It has to be set, but is only read for constants that are Python objects, and there are none.
    ctypes.c_void_p.from_address(engine.get_global_value_address(ENVIRONMENT)).value = id(None)
    function = _C_FUNCTION(engine.get_function_address(ENTRY))
    return lambda arguments: function(None, arguments, None)


@cache
def _offer_helpers() -> None:
    """numba's code calls its C library to unpack arrays and records, and to raise errors."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    spec = PathFinder.find_spec("numba._helperlib", [str(_numba_folder())])
    assert spec is not None
    library = sys.modules.get(spec.name)
    if library is None:
        library = module_from_spec(spec)
        sys.modules.pop(spec.name, None)  # or numba, if it is imported later, would lack the name
    for name, address in library.c_helpers.items():
        llvm.add_symbol(f"numba_{name}", address)


def _numba_folder() -> Path:
    spec = find_spec("numba")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("No module named 'numba'", name="numba")
    return Path(spec.origin).parent
