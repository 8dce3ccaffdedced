# mypy: disable-error-code="no-untyped-def,untyped-decorator"
"""The compiled forms of `gridstep_core.memory` and of C library calls.

Numba compares the signatures of a typing function and its implementation, annotations included, so the
functions here have none.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, overload, type_callable

from gridstep_core import memory

_I64 = ir.IntType(64)
_compiled_form = functools.partial(overload, jit_options={"_nrt": False, "forceinline": True})


@intrinsic
def _pointer(typing_context, address):
    def generate(context, builder, signature, arguments):
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate


@intrinsic
def _copy(typing_context, target, source, count):
    def generate(context, builder, signature, arguments):
        cgutils.raw_memcpy(builder, *arguments, 1)

    return types.void(types.voidptr, types.voidptr, types.int64), generate


@intrinsic
def _call(typing_context, function, record):
    def generate(context, builder, signature, arguments):
        kernel = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        builder.call(builder.inttoptr(arguments[0], kernel.as_pointer()), [arguments[1]])

    return types.void(types.int64, types.voidptr), generate


@intrinsic
def _load_acquire(typing_context, address):
    def generate(context, builder, signature, arguments):
        return builder.load_atomic(builder.inttoptr(arguments[0], _I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def _store_release(typing_context, address, value):
    def generate(context, builder, signature, arguments):
        builder.store_atomic(arguments[1], builder.inttoptr(arguments[0], _I64.as_pointer()), "release", 8)

    return types.void(types.int64, types.int64), generate


@intrinsic
def _address_of(typing_context, array):
    def generate(context, builder, signature, arguments):
        return builder.ptrtoint(context.make_array(array)(context, builder, arguments[0]).data, _I64)

    return types.int64(array), generate


# Lowered in place, because without Numba's runtime no function may return an array.
@type_callable(memory.view)
def _type_view(typing_context):
    return lambda address, count, dtype: types.Array(dtype.dtype, 1, "C")


@lower_builtin(memory.view, types.Integer, types.Integer, types.DTypeSpec)
def _lower_view(context, builder, signature, arguments):
    array = context.make_array(signature.return_type)(context, builder)
    item_size = _I64(context.get_abi_sizeof(array.data.type.pointee))
    data = builder.inttoptr(arguments[0], array.data.type)
    shape, strides = [arguments[1]], [item_size]
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None)
    return array._getvalue()


@_compiled_form(memory.address_of, strict=False)
def _address(array):
    return lambda array: _address_of(array)


@_compiled_form(memory.copy_bytes, strict=False)
def _copy_bytes(target, source, count):
    return lambda target, source, count: _copy(_pointer(target), _pointer(source), count)


@_compiled_form(memory.call_kernel, strict=False)
def _call_kernel(function, record):
    return lambda function, record: _call(function, _pointer(record))


@_compiled_form(memory.load_shared, strict=False)
def _load_shared(array, index):
    return lambda array, index: _load_acquire(_address_of(array) + 8 * index)


@_compiled_form(memory.store_shared, strict=False)
def _store_shared(array, index, value):
    return lambda array, index, value: _store_release(_address_of(array) + 8 * index, value)


@functools.cache
def register_c_function(function: Callable[..., int]) -> None:
    """Compile calls of a `system.c_function` to direct calls of its symbol."""
    name, result_bits = function.__dict__["c_symbol"]

    @intrinsic
    def call(typing_context, values):
        def generate(context, builder, signature, arguments):
            items = cgutils.unpack_tuple(builder, arguments[0], len(values))
            integers = [context.cast(builder, *pair, types.int64) for pair in zip(items, values, strict=True)]
            prototype = ir.FunctionType(ir.IntType(result_bits), [_I64] * len(integers))
            result = builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), integers)
            return builder.sext(result, _I64)

        return types.int64(values), generate

    _compiled_form(function)(lambda *values: lambda *values: call(values))
