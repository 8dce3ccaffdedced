"""Finds all that a step depends on: the functions and methods it calls, the constants it reads, and its objects."""

from __future__ import annotations

import contextlib
import dis
import enum
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from gridstep_core import memory
from gridstep_core.fields import Field, aliases_of

# The compiler has its own forms of these, and their versions are part of the cache key.
_LIBRARIES = {"builtins", "math", "cmath", "operator", "random", "numpy", "numba", "scipy", "typing", "abc", "enum"}
_PRIMITIVES = (
    memory.view,
    memory.address_of,
    memory.copy_bytes,
    memory.call_kernel,
    memory.load_shared,
    memory.store_shared,
)
_IMPLICIT = ("__call__", "__getitem__")
_NUMBERS = (int, float, complex, np.number, np.bool_)


class _Names(NamedTuple):
    globals: list[str]
    read: frozenset[str]
    assigned: frozenset[str]
    digest: bytes


class Sources:
    """The closure of `entry` under calls, with a fingerprint that changes whenever its meaning can.

    Of what `setup` left on a `block`, it takes the types and shapes, and the values of integers that nothing assigns.
    """

    def __init__(self, entry: Callable[..., Any], owner: type | None = None, block: object = None) -> None:
        self.entry = entry
        self.functions: list[FunctionType] = []
        self.c_functions: list[FunctionType] = []
        self.attributes: set[str] = set()  # every name that is read after a dot
        self.assigned: set[str] = set()  # and every one that is assigned
        self._notes: list[object] = []
        self._seen: dict[int, int] = {}
        self._holders: list[tuple[Any, bool, set[str]]] = []  # each with whether it is state, and the names looked up
        self._integers: list[tuple[object, object]] = []
        self._visit(entry)
        if owner:
            self._hold(owner, False)
        if block is not None:
            self._notes.append(aliases_of(type(block)))
            self._hold(block, True)
        self._look_up_attributes()
        self._notes.append([value for name, value in self._integers if name not in self.assigned])
        self.fingerprint = hashlib.sha256(repr(self._notes).encode()).hexdigest()
        found = ((name, _definitions(owner, name)) for name in self.attributes if owner)
        self.methods = {name: each[0] for name, each in found if each and isinstance(each[0], FunctionType)}
        del self._notes, self._seen, self._holders  # a large network keeps one of these for each of its controllers

    def _is_new(self, value: object) -> bool:
        is_new = id(value) not in self._seen
        self._notes.append(self._seen.setdefault(id(value), len(self._seen)))
        return is_new

    def _hold(self, holder: Any, is_state: bool) -> None:
        if self._is_new(holder):
            self._holders.append((holder, is_state, set()))

    def _look_up_attributes(self) -> None:
        """Any name may belong to any module, class or object, and each function that turns up brings more names."""
        while True:
            count = len(self.attributes) + len(self.assigned)
            for place, (holder, is_state, done) in enumerate(self._holders):
                names = sorted({*self.attributes, *self.assigned, *_IMPLICIT} - done)
                done.update(names)
                for name in _possible_names(holder, names):
                    for value in _definitions(holder, name):
                        self._notes += place, name
                        self._visit(value, name if is_state else None)
            if count == len(self.attributes) + len(self.assigned):
                return

    def _visit(self, value: Any, state: object = None) -> None:
        """`state` is the name under which the value is kept on the block or on one of its objects."""
        note = self._notes.append
        if isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, enum.Enum):
            note(None if state is not None else value.name)
            self._visit(type(value))
        elif isinstance(value, _NUMBERS):
            note(type(value) if state is not None else value)
            if state is not None and isinstance(value, int | np.integer | np.bool_):
                self._integers.append((state, value))
        elif isinstance(value, np.ndarray):
            note((type(value), value.dtype, value.shape, state is None and hashlib.sha256(value.tobytes()).digest()))
        elif isinstance(value, Field):
            self._visit(value.choices)
        elif isinstance(value, tuple | list | dict):
            self._visit_items(value, state)
        elif isinstance(value, set | frozenset):
            note(sorted(map(repr, value)))
        elif isinstance(value, ModuleType | type):
            self._visit_namespace(value)
        elif hasattr(type(value), "py_func") or "py_func" in getattr(value, "__dict__", ()):  # under numba.njit
            note((value.targetoptions, value.locals, value._can_compile or str(value.nopython_signatures)))
            self._visit(value.py_func)
        elif isinstance(value, property):
            self._visit((value.fget, value.fset))
        elif isinstance(value, MethodType | staticmethod | classmethod):
            note(type(value))
            self._visit(value.__func__)
            self._visit(getattr(value, "__self__", None), state)
        elif isinstance(value, functools.partial):
            self._visit((value.func, value.args, value.keywords))
        elif _is_library(type(value).__module__):
            text = repr(value)
            note(getattr(value, "__qualname__", type(value)) if " at 0x" in text else text)
            if not hasattr(value, "__name__") and hasattr(
                value, "__dict__"
            ):  # as SciPy's StateSpace, with its matrices
                self._hold(value, False)
        else:
            self._visit(type(value))
            self._hold(value, state is not None)

    def _visit_items(self, items: Any, state: object) -> None:
        if not isinstance(items, tuple) and not self._is_new_container(items):
            return
        keys = list(items) if isinstance(items, dict) else getattr(items, "_fields", range(len(items)))
        self._notes.append((type(items).__name__, keys))
        if hasattr(items, "_fields"):
            self._visit(type(items))
        is_row = all(type(item) in (float, complex) for item in items) or len({type(item) for item in items}) == 1
        for key, item in zip(keys, items.values() if isinstance(items, dict) else items, strict=True):
            if (
                state is not None
                and type(items) in (tuple, list)
                and is_row
                and isinstance(item, _NUMBERS)
                and not isinstance(item, enum.Enum)
            ):
                self._notes.append(type(item))  # part of an array
            else:
                self._visit(item, None if state is None else key)

    def _is_new_container(self, items: object) -> bool:
        self._holders.append((items, False, set()))  # keeps it alive, so that its id stays its own
        return self._is_new(items)

    def _visit_namespace(self, value: ModuleType | type) -> None:
        if _is_library(value.__name__ if isinstance(value, ModuleType) else value.__module__):
            self._notes.append(value.__name__)
            return
        if isinstance(value, type) and issubclass(value, enum.Enum):
            members = [(member.name, member.value) for member in value]
            self._notes.append((issubclass(value, int), issubclass(value, enum.Flag), members))
        elif isinstance(value, type):
            self._visit((getattr(value, "_fields", None), getattr(value, "_field_defaults", None)))
            self._notes.append(
                ([base.__name__ for base in value.__mro__[1:]], repr(getattr(value, "__dataclass_params__", "")))
            )
        self._hold(value, False)

    def _visit_function(self, function: FunctionType) -> None:
        if "c_symbol" in function.__dict__:
            self._notes.append(function.__dict__["c_symbol"])
            self.c_functions.append(function)
        elif function in _PRIMITIVES or _is_library(function.__module__):
            self._notes.append((function.__module__, function.__name__))
        elif self._is_new(function):
            self.functions.append(function)
            names = _names(function.__code__)
            self.attributes |= names.read
            self.assigned |= names.assigned
            self._notes.append((is_unchecked(function), names.digest))
            self._visit((function.__defaults__, function.__kwdefaults__))
            self._visit(tuple(cell.cell_contents for cell in function.__closure__ or ()))
            self._visit(tuple(function.__globals__.get(name) for name in names.globals))


def is_unchecked(function: Callable[..., Any]) -> bool:
    return "_unchecked" in function.__dict__


def _is_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _possible_names(holder: Any, names: list[str]) -> list[str]:
    """Leave out the names that a class cannot define, which are most of them."""
    if not isinstance(holder, type):
        return names
    defined = set().union(*map(vars, holder.__mro__))
    return [name for name in names if name in defined]


def _definitions(holder: Any, name: str) -> list[Any]:
    """A class has one for each of its bases that defines the name, since `super` reaches them all."""
    if isinstance(holder, type):
        return [vars(base)[name] for base in holder.__mro__ if name in vars(base) and not _is_library(base.__module__)]
    if _is_library(type(holder).__module__) and not isinstance(holder, ModuleType):
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):  # it may be a property
            value = getattr(holder, name) if hasattr(holder, "__dict__") else None
            return [value] if isinstance(value, (*_NUMBERS, np.ndarray, tuple, list, str)) else []
        return []
    if name in getattr(holder, "__dict__", ()):
        return [vars(holder)[name]]
    in_class = getattr(type(holder), name, None)
    is_slot = type(in_class).__name__ == "member_descriptor" or isinstance(in_class, functools.cached_property)
    return [getattr(holder, name)] if is_slot and hasattr(holder, name) else []


@functools.lru_cache(maxsize=4096)
def _names(code: CodeType) -> _Names:
    codes = list(_codes(code))
    found: dict[str, set[str]] = {"LOAD_GLOBAL": set(), "LOAD_ATTR": set(), "STORE_ATTR": set()}
    found["LOAD_METHOD"] = found["LOAD_SUPER_ATTR"] = found["LOAD_ATTR"]
    for instruction in (instruction for each in codes for instruction in dis.get_instructions(each)):
        if instruction.opname in found:
            found[instruction.opname].add(instruction.argval)
    parts = [
        (
            each.co_code,
            each.co_names,
            each.co_varnames,
            each.co_exceptiontable,
            each.co_argcount,
            each.co_flags,
            *tuple(
                sorted(map(repr, c)) if isinstance(c, frozenset) else c
                for c in each.co_consts
                if not isinstance(c, CodeType)
            ),
        )
        for each in codes
    ]
    digest = hashlib.sha256(repr(parts).encode()).digest()
    return _Names(sorted(found["LOAD_GLOBAL"]), frozenset(found["LOAD_ATTR"]), frozenset(found["STORE_ATTR"]), digest)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
