"""Hands Numba a step that is outside the language, such as one with `try` or recursion. It cannot become C."""

from __future__ import annotations

import dis
import functools
import itertools
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.datamodel.models import NestedArrayModel, RecordModel
from numba.extending import overload_method, register_jitable, register_model

from gridstep_core.compiler import machine
from gridstep_core.compiler.machine import RAISED
from gridstep_core.compiler.sources import Sources, is_unchecked

# Code that links to these needs the interpreter, the heap, random numbers that no seed governs, or an address
# that only Numba's own loader fills in: that of a recursive function which is called with a constant.
_UNSAFE_PREFIXES, _UNSAFE_WORDS = ("Py", "_Py", "numba_gil", "NRT_", ".numba.unresolved"), ("rnd", "random")
_fingerprints: dict[FunctionType, str] = {}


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


def _would_be_wrong(function: FunctionType, dtype: np.dtype[Any]) -> bool:
    """Numba keeps globals as they first were, finds no member of an enum with `is`, and stores arrays unchecked."""
    pairs = itertools.pairwise(dis.get_instructions(function))
    if any(each.opname == "IS_OP" and before.opname != "LOAD_CONST" for before, each in pairs):
        return True
    fingerprint = Sources(function).fingerprint
    arrays = [name for name in dtype.names or () if dtype[name].shape]
    stores = (each.argval for each in dis.get_instructions(function) if each.opname == "STORE_ATTR")
    return _fingerprints.setdefault(function, fingerprint) != fingerprint or any(name in arrays for name in stores)


def build_object_code(sources: Sources, dtype: np.dtype[Any]) -> bytes | None:
    """None if Numba cannot take the step either."""
    if any(_would_be_wrong(function, dtype) for function in sources.functions):
        return None
    for function in sources.functions:
        _register(function)
    step = sources.entry

    def kernel(record: Any) -> None:
        try:
            step(record)
        except Exception:  # a cfunc would print it and go on
            record.fault = RAISED

    try:
        with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
            signature = numba.void(_record_type(dtype, sources.methods))
            compiled = numba.cfunc(signature, error_model="numpy", _nrt=False)(kernel)
    except Exception:  # Numba raises more than its own error types
        return None
    object_code, needs = machine.emit(compiled.inspect_llvm(), compiled.native_name)
    is_unsafe = any(name.startswith(_UNSAFE_PREFIXES) or any(word in name for word in _UNSAFE_WORDS) for name in needs)
    return None if is_unsafe else object_code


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
