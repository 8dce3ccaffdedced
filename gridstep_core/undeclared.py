"""Turns the numbers, arrays and objects that `setup` left on a block into fields, as far as its step uses them."""

from __future__ import annotations

import contextlib
import enum
import json
import types
import typing
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridstep_core.block import Block
from gridstep_core.compiler import cache
from gridstep_core.compiler.sources import Sources
from gridstep_core.errors import InputError
from gridstep_core.fields import Field, OptionalField, Role, aliases_of
from gridstep_core.language.ir import KINDS, Kind
from gridstep_core.language.members import Gathered, Member, Members, Path
from gridstep_core.language.refusals import StepRefused

_ADOPTED = "_gridstep_adopted"
_names_by_class: weakref.WeakKeyDictionary[type, tuple[set[str], bool]] = weakref.WeakKeyDictionary()
_subclasses: weakref.WeakKeyDictionary[type, dict[str, type]] = weakref.WeakKeyDictionary()
_TRAITS = ("is_complex", "constant", "is_list", "is_optional", "is_changed_in_place", "is_assigned")


def may_have_state(block: Block) -> bool:
    """A quick test, by the names in the step's code."""
    owner = type(block)
    if owner not in _names_by_class:
        sources = Sources(owner.step, owner)
        has_defaults = any(
            isinstance(getattr(owner, name, None), int | float | complex | enum.Enum) for name in sources.assigned
        )
        _names_by_class[owner] = sources.attributes | sources.assigned, has_defaults
    names, has_defaults = _names_by_class[owner]
    return has_defaults or not names.isdisjoint(vars(block).keys() - {"_values", "faults"})


def declared_members(block: Block, sources: Sources) -> Members:
    """Call it when every array has its shape."""
    members = Members(block, frozenset(sources.attributes), frozenset(sources.assigned))
    sizes = {size for field in block.fields.values() for size in field.shape if isinstance(size, str)}
    for name, field in block.fields.items():
        value, kind = block._values[name], KINDS[np.dtype(float) if field.is_complex else field.dtype]
        member = Member((name,), kind, np.shape(value), field.is_complex, field.choices, is_declared=True)
        if name in sizes and field.role is not Role.INLET:
            member.constant = int(value)
        elif name == "t":
            member.kind = Kind.DOUBLE
        members.by_path[member.path] = member
    return members


def adopt(members: Members, sources: Sources, declared_values: dict[str, Any]) -> None:
    """Give the block a class of its own, with a field for each member that the step turns out to use."""
    block, owner = members.block, type(members.block)
    key = repr((sources.fingerprint, [(member.shape, member.constant) for member in members.by_path.values()]))
    found = _remembered(key, members)
    members.by_path = {path: member for path, member in members.by_path.items() if member.is_declared}
    if not found:
        return
    flags = {member.flag_path: member for member in found if member.is_optional}
    values = {member.name: follow(block, member.path) for member in found if member.path not in flags}
    values |= {member.name: values[flags[member.path].name] is not None for member in found if member.path in flags}
    _refuse_shared_arrays(block, found, declared_values | values)
    fields = {member.name: _field(member, values[member.name]) for member in found}
    subclasses, key = _subclasses.setdefault(owner, {}), key + repr([field.role for field in fields.values()])
    block.__class__ = subclasses.get(key) or subclasses.setdefault(key, _subclass(owner, found, fields))
    for member in found:
        value, members.by_path[member.path] = 0 if values[member.name] is None else values[member.name], member
        Field.__set__(block.fields[member.name], block, np.full(member.shape, value) if member.shape else value)
        if len(member.path) == 1 and _is_moved(member):
            vars(block).pop(member.name, None)


def _remembered(key: str, members: Members) -> list[Member]:
    """What `_discover` gives, from the cache if it is there: a warm start then translates nothing."""
    key = cache.key(f"members {key}", np.dtype([]))
    if stored := cache.read(key):
        found = [
            Member(tuple(path), Kind(kind), tuple(shape), **rest) for path, kind, shape, rest in json.loads(stored)
        ]
        for member in (member for member in found if member.choices):
            member.choices = type(follow(members.block, member.path))
        return found
    found = _discover(members)
    # A refusal is to be met again, and None would not tell its enum.
    if not members.refusal and not any(member.choices and member.is_optional for member in found):
        rows = [
            (m.path, m.kind, m.shape, {name: getattr(m, name) for name in _TRAITS} | {"choices": m.choices and True})
            for m in found
        ]
        with cache.claimed(key):
            cache.write(key, json.dumps(rows).encode())
    return found


def _discover(members: Members) -> list[Member]:
    from gridstep_core.language.front_end import translate  # a warm start does not need it

    block = members.block
    try:
        translate(type(block).step, members)
    except StepRefused as refusal:  # compiling reports it, and plain Python can run the step as it is
        if not refusal.is_understood:
            members.refusal = refusal
            return []
    for target, _ in aliases_of(type(block)).values():
        path: Path = tuple(int(part) if part.isdigit() else part for part in target.split("."))
        path = path[:-1] if path[-1] in ("real", "imag") else path
        with contextlib.suppress(AttributeError, LookupError):
            members.find(path, follow(block, path))
    return [member for member in members.by_path.values() if not member.is_declared]


def follow(value: Any, path: Path) -> Any:
    for key in path:
        if isinstance(value, dict):
            value = next(item for name, item in value.items() if key in (str(name), getattr(name, "name", None)))
        else:
            value = value[key] if isinstance(key, int) else getattr(value, key)
    return value


def _is_moved(member: Member) -> bool:
    """Whether Python is to find it in the record too. A constant and a list that nothing changes stay as they are."""
    return member.constant is None and (member.is_written or not member.is_list)


def _field(member: Member, value: Any) -> Field:
    """An infinite first value, such as a limit, is meant: the loop does not watch that field."""
    is_watched = member.is_written and not member.choices and (value is None or bool(np.isfinite(value).all()))
    field = (OptionalField if member.is_optional else Field)(
        Role.STATE if is_watched or member.choices else Role.SCRATCH, "", "Kept by `setup`", member.shape
    )
    field.name = member.name
    field.set_element(member.choices or (complex if member.is_complex else type(member.kind.dtype.type(0).item())))
    return field


def _subclass(owner: type[Block], found: list[Member], fields: dict[str, Field]) -> type:
    names = {"__module__": owner.__module__, "__qualname__": owner.__qualname__, "__doc__": owner.__doc__}
    subclass = _derived(owner, names)
    subclass.fields = owner.fields | fields
    for member in found:
        if len(member.path) > 1 or _is_moved(member):
            setattr(subclass, member.name, fields[member.name])
    return subclass  # type: ignore[no-any-return]


def _derived(cls: Any, names: dict[str, Any]) -> Any:
    return type(cls)(cls.__name__, (cls,), names)


def _refuse_shared_arrays(block: Block, found: list[Member], values: dict[str, Any]) -> None:
    """Each field has memory of its own, so one could not follow changes to another."""
    arrays = [(member, values[member.name]) for member in found if isinstance(values[member.name], np.ndarray)]
    changing = {name: values[name] for name, field in block.fields.items() if field.shape and not field.fixed}
    changing |= {member.name: array for member, array in arrays if member.is_changed_in_place}
    for member, array in arrays:
        for name, other in changing.items():
            is_parameter = name in block.fields and block.fields[name].role is Role.PARAM
            if (
                name != member.name
                and (not member.is_assigned)
                and np.shares_memory(array, other)
                and (member.is_changed_in_place or not is_parameter)
            ):
                raise InputError(
                    f"`setup` left '{member.name}' and '{name}' on the same memory, and that changes as the block "
                    "runs. Give one a `.copy()`, or take the view in the step."
                )


def link_objects(members: Members) -> None:
    """From now on, the attributes of the block's objects read and write its record."""
    block, by_holder = members.block, dict[Path, tuple[Any, list[Member]]]()
    flags = {member.flag_path for member in members.by_path.values() if member.is_optional}
    for member in members.by_path.values():
        if len(member.path) > 1 and _is_moved(member) and member.path not in flags:
            holder = follow(block, member.path[:-1])
            by_holder.setdefault(member.path[:-1], (holder, []))[1].append(member)
    tuples = [
        own[0].path[:-1] for holder, own in by_holder.values() if hasattr(holder, "_fields") and own[0].is_assigned
    ]
    for path in tuples:
        del by_holder[path]
    for holder, own in by_holder.values():
        changed = [member for member in own if member.is_written]
        if changed and (isinstance(holder, tuple | dict) or hasattr(holder, _ADOPTED)):
            cause = (
                "belongs to another block or run too"
                if hasattr(holder, _ADOPTED)
                else f"is in a {type(holder).__name__}"
            )
            raise InputError(
                f"the step changes '{changed[0].name}', which {cause}. Make it in `setup`, as an attribute."
            )
        if isinstance(holder, list):
            for member in own:
                holder[int(member.path[-1])] = (
                    getattr(block, member.name) if member.shape else holder[int(member.path[-1])]
                )
        elif changed or any(_is_narrow(follow(block, member.path)) for member in own):
            _link(block, holder, own)
    for path in tuples:
        _link_named_tuple(block, path)


def _link_named_tuple(block: Block, path: Path) -> None:
    """The step assigns it as a whole, and each of its items is a field."""
    cls, holder = type(follow(block, path)), follow(block, path[:-1])
    names = [".".join(map(str, (*path, key))) for key in cls._fields]

    own_block = None if holder is block else block

    def get(owner: Any) -> Any:
        return cls(*(getattr(own_block or owner, name) for name in names))

    def put(owner: Any, items: Any) -> None:
        for name, item in zip(names, items, strict=True):
            setattr(own_block or owner, name, item)

    if holder is block:  # `adopt` gave it a class, which like instances share
        vars(block).pop(str(path[0]), None)
        setattr(type(block), str(path[0]), Gathered(get, put))
    else:
        linked = _derived(type(holder), {"__slots__": (), _ADOPTED: True, str(path[-1]): Gathered(get, put)})
        object.__setattr__(holder, "__class__", linked)


def _is_narrow(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype not in (bool, int, float, complex)


def _link(block: Block, holder: Any, own: list[Member]) -> None:
    def properties() -> Iterator[tuple[str, property]]:
        for member in own:
            field = block.fields[member.name]
            getter, setter = (lambda _, f=field: f.__get__(block)), (lambda _, value, f=field: f.__set__(block, value))
            yield str(member.path[-1]), property(getter, setter)

    cls = type(holder)
    names = {"__slots__": (), "__module__": cls.__module__, "__qualname__": cls.__qualname__, _ADOPTED: True}
    if cls is types.SimpleNamespace:  # its class cannot be changed, so another takes its place
        outer, key = own[0].path[:-2], typing.cast(Any, own[0].path[-2])
        parent, stand_in = follow(block, outer), _derived(cls, names | dict(properties()))(**vars(holder))
        parent.__setitem__(key, stand_in) if isinstance(parent, list | dict) else setattr(parent, str(key), stand_in)
    elif not isinstance(holder, tuple | dict):
        object.__setattr__(holder, "__class__", _derived(cls, names | dict(properties())))
