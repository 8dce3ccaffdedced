"""Names, fields and elements."""

from __future__ import annotations

import ast
import enum
import math
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from firmware_ports.generator.operators import alike
from firmware_ports.generator.ranges import Range
from firmware_ports.generator.scope import Scope
from firmware_ports.generator.values import (
    PRIMARY,
    Array,
    Code,
    Kind,
    Number,
    Other,
    Tuple,
    Unsupported,
    any_of,
    describe,
    literal,
    to_kind,
)
from gridstep_core.compiler.sources import is_unchecked
from gridstep_core.errors import suggest

NOT_GLOBAL = object()


def global_value(scope: Scope, node: ast.expr) -> Any:
    """What a name or a dotted name stands for in Python, unless it begins with a local variable."""
    if isinstance(node, ast.Name) and node.id not in scope.source.locals:
        return scope.source.look_up(node.id)
    if isinstance(node, ast.Attribute):
        parent = global_value(scope, node.value)
        if isinstance(parent, ModuleType | type | enum.Enum) or hasattr(parent, "_fields"):
            if not hasattr(parent, node.attr):
                raise Unsupported(f"'{ast.unparse(node)}' is not defined. {suggest(node.attr, dir(parent))}")
            return getattr(parent, node.attr)
    return NOT_GLOBAL


def read_name(scope: Scope, node: ast.Name | ast.Attribute) -> Code:
    if (value := global_value(scope, node)) is not NOT_GLOBAL:
        name = node.id if isinstance(node, ast.Name) else node.attr
        return scope.unit.constant(value, name.upper() if name in ("pi", "e", "tau") else name)
    if isinstance(node, ast.Name):
        return scope.variable(node.id)
    parent = scope.value(node.value)
    if isinstance(parent.type, Array) and node.attr in ("shape", "size", "ndim"):
        shape = parent.type.shape
        return unless_it_acts(
            parent, scope.unit.constant({"shape": shape, "size": math.prod(shape)}.get(node.attr, len(shape)))
        )
    code = field_of(scope, parent, node.attr)
    if isinstance(code.type, Number):
        scope.effects.reads.add(f".{node.attr}")
    return code


def unless_it_acts(dropped: Code, result: Code) -> Code:
    """For a result that is known without evaluating `dropped`."""
    if dropped.effects.writes:
        raise Unsupported("this call changes the block. Give it a line of its own.")
    return result


def field_of(scope: Scope, block: Code, name: str) -> Code:
    if block.type is not Other.BLOCK:
        raise Unsupported(f"'.{name}' is not supported on {describe(block.type)}.")
    members = scope.unit.layout.members
    if name not in members:
        raise Unsupported(f"'{name}' is not a declared field. {suggest(name, members)}")
    member = members[name]
    text = f"{block.at(PRIMARY)}->{member.name}"
    if member.shape:
        return Code(text, Array(member.kind, member.shape, frozenset([f".{name}"])))
    size = member.size_value
    return Code(text, any_of(member.kind) if size is None else Number(Kind.INT, Range(size, size)))


def _is_whole_slice(node: ast.expr) -> bool:
    return isinstance(node, ast.Slice) and not (node.lower or node.upper or node.step)


def locate(scope: Scope, node: ast.Subscript) -> tuple[Code, Code]:
    """What is indexed, and its element or row."""
    indices = list(node.slice.elts) if isinstance(node.slice, ast.Tuple) else [node.slice]
    while indices and _is_whole_slice(indices[-1]):
        indices.pop()
    if any(isinstance(index, ast.Slice) for index in indices):
        raise Unsupported("a slice is not supported. Pass the whole array or a row of it, with a count.")
    whole, *places = scope.values([node.value, *indices])
    part = whole
    for place in places:
        if place.kind.is_real:
            raise Unsupported("an index must be a whole number. Use int(), and a variable that never holds a fraction.")
        if isinstance(part.type, Tuple) and place.range.low == place.range.high:
            part = unless_it_acts(place, item_of(part, place.range.low))
        else:
            array = as_array(scope, part, node.value)
            part = element_of(array, _index(scope, to_kind(place, Kind.INT), shape_of(array)[0]))
    return whole, part


def read_element(scope: Scope, node: ast.Subscript) -> Code:
    whole, part = locate(scope, node)
    if isinstance(whole.type, Array) and isinstance(part.type, Number):
        scope.effects.reads |= whole.type.origins
    return part


def shape_of(array: Code) -> tuple[int, ...]:
    if not isinstance(array.type, Array):
        raise Unsupported(f"an array is needed here, not {describe(array.type)}.")
    return array.type.shape


def element_of(array: Code, index: str) -> Code:
    shape = shape_of(array)
    assert isinstance(array.type, Array)
    part = replace(array.type, shape=shape[1:]) if shape[1:] else any_of(array.type.kind)
    return Code(f"{array.at(PRIMARY)}[{index}]", part)


def item_of(whole: Code, place: int) -> Code:
    assert isinstance(whole.type, Tuple)
    count = len(whole.type.items)
    if not -count <= place < count:
        raise Unsupported(f"a tuple of {count} has no item {place}.")
    if whole.items and not whole.effects.writes:
        return whole.items[place]
    return Code(f"{whole.at(PRIMARY)}.item{place % count}", whole.type.items[place])


def as_array(scope: Scope, value: Code, node: ast.expr) -> Code:
    """A tuple of numbers becomes an array, so that it takes any index."""
    if not isinstance(value.type, Tuple):
        shape_of(value)
        return value
    if isinstance(table := global_value(scope, node), tuple):
        try:
            return scope.unit.constant(np.array(table), ast.unparse(node).rpartition(".")[2])
        except ValueError:
            raise Unsupported("the rows of this tuple differ in length.") from None
    items = [unless_it_acts(value, item_of(value, place)) for place in range(len(value.type.items))]
    items = alike(*items)
    text = f"(const {items[0].kind.c_name}[]){{{', '.join(item.text for item in items)}}}"
    return Code(text, Array(items[0].kind, (len(items),), read_only=True))


def _index(scope: Scope, index: Code, size: int) -> str:
    if index.range.within(0, size - 1):
        return index.text
    if index.constant is not None and -size <= index.constant < 0:
        return literal(size + index.constant, Kind.INT).text
    # A compiler warns of a loop that is longer than its array, even where it cannot be reached.
    is_overrun = any(scope.turns.get(name, 0) > size for name in index.effects.reads)
    if is_overrun or index.constant is not None or not is_unchecked(scope.source.function):
        return f"gs_index({index.text}, {size}, {scope.raised_address()})"
    return index.text if index.range.low >= 0 else f"gs_wrap({index.text}, {size})"
