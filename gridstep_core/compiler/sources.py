"""Finds all that a step depends on: the functions and methods it calls and the constants it reads."""

from __future__ import annotations

import dis
import enum
import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from gridstep_core import memory

# Numba has its own forms of these, and their versions are part of the cache key.
_LIBRARIES = {"builtins", "math", "cmath", "operator", "random", "numpy", "numba", "scipy"}
PRIMITIVES = (
    memory.view,
    memory.address_of,
    memory.copy_bytes,
    memory.call_kernel,
    memory.load_shared,
    memory.store_shared,
)


class Sources:
    """The closure of `entry` under calls, with a fingerprint that changes whenever its meaning can."""

    def __init__(self, entry: Callable[..., Any], owner: type | None = None) -> None:
        self.entry = entry
        self.owner = owner
        self.functions: list[FunctionType] = []
        self.methods: dict[str, FunctionType] = {}
        self.c_functions: list[FunctionType] = []
        self.attributes: set[str] = set()  # every name that follows a dot
        self._digest = hashlib.sha256()
        self._visit(entry)
        self.fingerprint = self._digest.hexdigest()

    def _note(self, *parts: object) -> None:
        self._digest.update(repr(parts).encode())

    def _visit(self, value: Any) -> None:
        if hasattr(value, "py_func"):  # the user decorated it with numba.njit
            self._note(value.targetoptions)
            value = value.py_func
        if isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, np.ndarray):
            self._note(value.dtype, value.shape, value.tobytes())
        elif isinstance(value, tuple):
            self._note(len(value), getattr(value, "_fields", ()))
            for item in value:
                self._visit(item)
        elif isinstance(value, enum.EnumMeta):
            self._note(dict(value.__members__))
        elif isinstance(value, frozenset):
            self._note(sorted(map(repr, value)))
        elif isinstance(value, CodeType):
            self._note(value.co_code, value.co_names, value.co_varnames, value.co_exceptiontable)
            self._visit(value.co_consts)
        else:
            self._note(value)

    def _visit_function(self, function: FunctionType) -> None:
        if "c_symbol" in function.__dict__:
            self._note(function.__dict__["c_symbol"])
            self.c_functions.append(function)
        elif function in PRIMITIVES or _is_library(function.__module__):
            self._note(function.__module__, function.__name__)
        elif function in self.functions:
            self._note(self.functions.index(function))
        else:
            self.functions.append(function)
            self._note(is_unchecked(function))
            self._visit((function.__code__, function.__defaults__))
            self._visit(tuple(cell.cell_contents for cell in function.__closure__ or ()))
            self._visit_names(function)

    def _visit_names(self, function: FunctionType) -> None:
        instructions = list(_instructions(function.__code__))
        attributes = sorted({i.argval for i in instructions if i.opname in ("LOAD_ATTR", "LOAD_METHOD")})
        self.attributes.update(attributes)
        for name in sorted({i.argval for i in instructions if i.opname == "LOAD_GLOBAL"}):
            self._visit_global(function.__globals__.get(name), attributes, ())
        for name in attributes:
            method = inspect.getattr_static(self.owner, name, None) if self.owner else None
            if isinstance(method, FunctionType):
                self.methods[name] = method
                self._visit(method)

    def _visit_global(self, value: Any, attributes: list[str], path: tuple[ModuleType, ...]) -> None:
        if not isinstance(value, ModuleType):
            self._visit(value)
        elif _is_library(value.__name__):
            self._note(value.__name__)
        elif value not in path:
            for name in attributes:
                if name in vars(value):
                    self._visit_global(vars(value)[name], attributes, (*path, value))


def is_unchecked(function: Callable[..., Any]) -> bool:
    return "_unchecked" in function.__dict__


def _is_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
