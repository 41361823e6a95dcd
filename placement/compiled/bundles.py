"""A *bundle* is a named tuple of arrays that Python gives an entry point. Kernels read its fields.

numba would pass one by value, as several hundred arguments, and spend much of its compiling on
them. Here the entry point's wrapper lays it out once, and kernels pass its address.
"""

import hashlib
from typing import Any

from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, models, register_model, unbox


def type_of(value: Any) -> Any:
    """numba's type for an argument of an entry point."""
    is_bundle = hasattr(value, "_fields") and not all(isinstance(x, int | float) for x in value)
    return _Bundle(value) if is_bundle else typeof(value)


class _Bundle(types.Type):
    def __init__(self, value: Any) -> None:
        self.fields = dict(zip(value._fields, map(type_of, value), strict=True))
        digest = hashlib.sha256(repr(self.fields).encode()).hexdigest()[:12]
        super().__init__(f"{type(value).__name__}_{digest}")


@register_model(_Bundle)
class _Address(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: _Bundle) -> None:
        members = [manager.lookup(each).get_value_type() for each in bundle.fields.values()]
        super().__init__(manager, bundle, ir.LiteralStructType(members).as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Bundle

    def generic_resolve(self, bundle: _Bundle, name: str) -> Any:
        return bundle.fields.get(name)


def _read(context: Any, builder: Any, bundle: _Bundle, address: Any, name: str) -> Any:
    """Number by number, since LLVM forgets that a whole structure's load is invariant."""

    def load(kind: Any, *path: int) -> Any:
        if not isinstance(kind, ir.Aggregate):
            number = builder.load(cgutils.gep_inbounds(builder, address, 0, *path))
            number.set_metadata("invariant.load", builder.module.add_metadata([]))
            return number
        whole = kind(ir.Undefined)
        for index, element in enumerate(kind.elements):
            whole = builder.insert_value(whole, load(element, *path, index), index)
        return whole

    return load(context.get_value_type(bundle.fields[name]), list(bundle.fields).index(name))


def _lay_out(bundle: _Bundle, value: Any, c: Any) -> Any:
    address = cgutils.alloca_once(c.builder, c.context.get_value_type(bundle).pointee)
    members, failed = [], cgutils.false_bit
    for index, kind in enumerate(bundle.fields.values()):
        members.append(member := c.unbox(kind, c.pyapi.tuple_getitem(value, index)))
        c.builder.store(member.value, cgutils.gep_inbounds(c.builder, address, 0, index))
        failed = c.builder.or_(failed, member.is_error)

    def clean_up() -> None:
        for member in members:
            if member.cleanup is not None:
                member.cleanup()

    return NativeValue(address, is_error=failed, cleanup=clean_up)


lower_getattr_generic(_Bundle)(_read)
unbox(_Bundle)(_lay_out)
