"""Compiles an entry point, with all the kernels that it calls, into one object file.

Left alone, numba optimises each kernel and makes machine code of it, and does both again in every
kernel above it. Here a kernel is only translated to LLVM's language, and the rest is done once.
"""

from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

from placement.compiled.bundles import type_of
from placement.compiled.loader import ENTRY, ENVIRONMENT

_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def dispatcher(function: Callable[..., Any], *, inline: bool) -> Any:
    """What other kernels call. Python cannot."""
    options = {"no_cpython_wrapper": True, "forceinline": inline, **_OPTIONS}
    return njit(pipeline_class=_Translator, **options)(function)


def object_file(function: Callable[..., Any], arguments: tuple[Any, ...]) -> bytes:
    """It defines `ENTRY`, a function of Python's C API for arguments of these types."""
    with global_compiler_lock:
        entry = njit(pipeline_class=_Translator, **_OPTIONS)(function)
        entry.compile(tuple(map(type_of, arguments)))
        (result,) = entry.overloads.values()
        if result.environment.consts:
            raise TypeError(f"{function.__name__} should return only numbers")
        module = result.library.linked()
        wrapper = module.get_function(result.fndesc.llvm_cpython_wrapper_name)
        environment = module.get_global_variable(result.fndesc.env_name)
        for each in (*module.functions, *module.global_variables):
            if not each.is_declaration:
                each.linkage = "internal"
        wrapper.name, environment.name = ENTRY, ENVIRONMENT
        wrapper.linkage = environment.linkage = "external"
        # The wrapper writes the bundles, which are constant only from this call on.
        body = module.get_function(result.fndesc.mangled_name)
        body.linkage = "external"
        body.add_function_attribute("noinline")

        codegen = result.library.codegen
        passes, builder = codegen._module_pass_manager()
        passes.run(module, builder)
        return bytes(codegen._tm.emit_object(module))


class _Translation(JITCodeLibrary):
    """One kernel, not optimised, and not linked with those that it calls."""

    def _optimize_functions(self, module: object) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def linked(self) -> llvm.ModuleRef:
        ours, numbas = [self], list[Any]()
        for library in ours:
            for called in library._linking_libraries:
                found = ours if isinstance(called, _Translation) else numbas
                if called not in found:
                    found.append(called)
        module = self._final_module.clone()
        for library in ours[1:]:
            module.link_in(library._final_module, preserve=True)
        for library in numbas:  # last, since the linker takes from these only what is in use
            module.link_in(library._get_module_for_linking(), preserve=True)
        return module

    def _get_module_for_linking(self) -> llvm.ModuleRef:
        """For a function that numba compiles in its own way."""
        module = self.linked()
        for each in module.functions:
            if not each.is_declaration and each.linkage == llvm.Linkage.external:
                each.linkage = "linkonce_odr"
        return module


@register_pass(mutates_CFG=True, analysis_only=False)
class _Translate(NativeLowering):
    _name = "translate_kernel"

    def run_pass(self, state: Any) -> bool:
        state.library = _Translation(state.targetctx.codegen(), state.func_id.func_qualname)
        state.flags.no_compile = True
        super().run_pass(state)
        # numba knows a compiled function by a built-in callable. This one is never called.
        key = list[None]().copy
        state.targetctx.insert_user_function(key, state.cr.fndesc, [state.library])
        state.cr = state.cr._replace(cfunc=key)
        return True


class _Translator(Compiler):
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Translate if step is NativeLowering else step, words)
            for step, words in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
