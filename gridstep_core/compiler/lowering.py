"""Hands a step, its helpers and its methods to Numba."""

from __future__ import annotations

import functools
import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.datamodel.models import NestedArrayModel, RecordModel
from numba.extending import overload_method, register_jitable, register_model

from gridstep_core.compiler import diagnosis, machine
from gridstep_core.compiler.intrinsics import register_c_function
from gridstep_core.compiler.machine import RAISED
from gridstep_core.compiler.sources import Sources, is_unchecked


class _NestedBools(numba.types.NestedArray):  # type: ignore[misc]
    """Numba's own type for an array inside a record cannot hold booleans."""

    size = 1

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        numba.types.Array.__init__(self, numba.boolean, len(shape), "C", name=f"nestedarray(bool, {shape})")


register_model(_NestedBools)(NestedArrayModel)


def _options(function: FunctionType) -> dict[str, Any]:
    # Without Numba's runtime (NRT), code that would allocate does not compile.
    return {"error_model": "numpy", "_nrt": False, "boundscheck": not is_unchecked(function)}


@functools.cache
def _register(function: FunctionType) -> None:
    register_jitable(**_options(function))(function)


def build_object_code(sources: Sources, dtype: np.dtype[Any]) -> bytes:
    for function in sources.functions:
        _register(function)
    diagnosis.refuse_changed_constants(sources)
    diagnosis.refuse_returned_values(sources)
    diagnosis.refuse_whole_array_stores(sources, dtype)
    for c_function in sources.c_functions:
        register_c_function(c_function)
    step = sources.entry

    def kernel(record: Any) -> None:
        try:
            step(record)
        except Exception:  # a cfunc would print it and go on
            record.fault = RAISED

    record_type = _record_type(dtype, sources.methods)
    try:
        with warnings.catch_warnings(), _collector_paused():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            compiled = numba.cfunc(numba.void(record_type), error_model="numpy", _nrt=False)(kernel)
    except Exception as error:  # Numba raises more than its own error types
        raise diagnosis.explain_failure(error, sources, dtype) from error
    object_code, needs = machine.emit(compiled.inspect_llvm(), compiled.native_name)
    diagnosis.refuse_unsafe_calls(needs, sources)
    return object_code


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes millions of objects, and collecting them on the way only slows it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _record_type(dtype: np.dtype[Any], methods: dict[str, FunctionType]) -> Any:
    """A Numba record type of its own, so that these methods belong to it alone."""
    record_class = type("BlockRecord", (numba.types.Record,), {})
    register_model(record_class)(RecordModel)
    for name, method in methods.items():
        overload_method(record_class, name, strict=False, jit_options=_options(method))(_calling(method))
    members = (dtype.fields or {}).items()
    fields = [(name, {"type": _field_type(member[0]), "offset": member[1]}) for name, member in members]
    return record_class(fields, dtype.itemsize, True)


def _field_type(dtype: np.dtype[Any]) -> Any:
    return _NestedBools(dtype.shape) if dtype.shape and dtype.base == np.bool_ else numba.from_dtype(dtype)


def _calling(method: Callable[..., Any]) -> Callable[..., Any]:
    """An overload that answers every call with `method`, and shows Numba its signature."""
    return functools.wraps(method)(lambda *arguments, **keywords: method)
