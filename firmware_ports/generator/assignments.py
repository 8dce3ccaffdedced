"""Assignments, with Python's order: the whole right side first, then each target from the left."""

from __future__ import annotations

import ast
import re

from firmware_ports.generator import access, operators
from firmware_ports.generator.scope import Scope
from firmware_ports.generator.source import names_in
from firmware_ports.generator.values import Array, Code, Effects, Number, Tuple, Unsupported, describe, to_kind


def assign_statement(scope: Scope, targets: list[ast.expr], value_node: ast.expr) -> None:
    target = targets[0]
    is_parallel = isinstance(target, ast.Tuple) and isinstance(value_node, ast.Tuple) and len(targets) == 1
    if is_parallel:
        assert isinstance(target, ast.Tuple) and isinstance(value_node, ast.Tuple)
        _assign_each(scope, target.elts, [scope.value(item) for item in value_node.elts])
        return
    value = scope.value(value_node)
    if len(targets) > 1 and value.constant is None:
        value = scope.kept(value, "common")
    for target in targets:
        assign(scope, target, value)


def _changed_by(scope: Scope, target: ast.expr) -> Effects:
    """What a store to the target may write. Any array may be another name for any field."""
    changed = Effects(writes=set(names_in([target], ast.Store)))
    for node in ast.walk(target):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            changed.writes.add(f".{node.attr}")
        elif isinstance(node, ast.Subscript) and isinstance(node.ctx, ast.Store):
            root = node.value
            while isinstance(root, ast.Subscript):
                root = root.value
            arrays = {f".{name}" for name, member in scope.unit.layout.members.items() if member.shape}
            changed.writes |= {f".{root.attr}"} if isinstance(root, ast.Attribute) else arrays
    return changed


def _assign_each(scope: Scope, targets: list[ast.expr], values: list[Code]) -> None:
    if len(targets) != len(values):
        raise Unsupported(f"{len(values)} values cannot be unpacked into {len(targets)}.")
    acts = any(value.effects.writes for value in values)
    acts |= any(isinstance(node, ast.Call) for target in targets for node in ast.walk(target))
    changed = Effects()
    for place, (target, value) in enumerate(zip(targets, values, strict=True)):
        if (acts and value.constant is None) or changed.clashes_with(value.effects):
            name = re.findall(r"\w+", ast.unparse(target).partition("[")[0])
            values[place] = scope.kept(value, f"next_{name[-1] if name else 'value'}")
        changed.add(_changed_by(scope, target))
    read = scope.source.read_names
    for target, value in zip(targets, values, strict=True):
        if not (isinstance(target, ast.Name) and target.id == "_" and "_" not in read and not value.effects.raises):
            assign(scope, target, value)


def assign(scope: Scope, target: ast.expr, value: Code) -> None:
    if isinstance(target, ast.Name):
        _assign_variable(scope, target.id, value)
    elif isinstance(target, ast.Tuple | ast.List):
        _assign_each(scope, target.elts, _unpacked(scope, value))
    else:
        with scope.frame() as frame:
            place, written = _locate(scope, target)
        if value.effects.clashes_with(frame.effects):
            value = scope.kept(value, "value")
        scope.frames[-1].first += frame.first
        scope.effects.writes |= written
        if isinstance(place.type, Array):
            _fill(scope, place, value)
        else:
            scope.write(f"{place.text} = {to_kind(value, place.kind).text};")


def _unpacked(scope: Scope, value: Code) -> list[Code]:
    if not isinstance(value.type, Tuple | Array):
        raise Unsupported(f"{describe(value.type)} cannot be unpacked.")
    if value.items and not value.effects.writes:
        return [
            Code(item.text, item.type, item.binding, is_narrow=item.is_narrow, effects=value.effects)
            for item in value.items
        ]
    whole = scope.kept(value, "result")
    if isinstance(whole.type, Tuple):
        return [access.item_of(whole, place) for place in range(len(whole.type.items))]
    assert isinstance(whole.type, Array)
    scope.effects.reads |= whole.type.origins
    elements = (access.element_of(whole, str(place)) for place in range(whole.type.shape[0]))
    return [Code(element.text, element.type, effects=Effects(set(whole.type.origins))) for element in elements]


def _assign_variable(scope: Scope, name: str, value: Code) -> None:
    held = scope.unit.widen(scope.function.types, name, value.type)
    text, c_name = scope.unit.convert(value, held).text, scope.names[name]
    scope.effects.writes.add(name)
    if scope.source.declarations.get(name) is scope.statement:
        scope.write_declaration(held, c_name, text)
    else:
        scope.unit.declare(held, c_name)
        scope.write(f"{c_name} = {text};")
        scope.stores[c_name] += 1


def _locate(scope: Scope, target: ast.expr) -> tuple[Code, frozenset[str]]:
    """A field or an element, and the fields that a store to it may change."""
    if isinstance(target, ast.Attribute):
        place = access.field_of(scope, scope.value(target.value), target.attr)
        if isinstance(place.type, Array):
            raise Unsupported(f"'{target.attr}' is an array; assign its elements, in a loop.")
        if scope.unit.layout.members[target.attr].size_value is not None:
            raise Unsupported(f"'{target.attr}' is the size of an array, so a step cannot change it.")
        return place, frozenset([f".{target.attr}"])
    if not isinstance(target, ast.Subscript):
        raise Unsupported(f"assigning to `{ast.unparse(target)}` is not supported.")
    whole, place = access.locate(scope, target)
    if not isinstance(whole.type, Array) or whole.type.read_only:
        raise Unsupported("a tuple or a module's table cannot be changed. Declare an array as a field.")
    return place, whole.type.origins


def _fill(scope: Scope, array: Code, value: Code) -> None:
    if not isinstance(value.type, Number):
        raise Unsupported("an array cannot be assigned as a whole. Assign its elements, in a loop.")
    value = value if value.constant is not None else scope.kept(value, "filling")
    element, loops = array if array.text.count("[") == 0 else scope.kept(array, "row"), ""
    for size in access.shape_of(array):
        counter = scope.new_name("k")
        loops += f"for (int64_t {counter} = 0; {counter} < {size}; {counter}++) "
        element = access.element_of(element, counter)
    scope.write(f"{loops}{element.text} = {to_kind(value, element.kind).text};")


def augment(scope: Scope, node: ast.AugAssign) -> None:
    if not isinstance(node.target, ast.Name):
        with scope.frame() as frame:
            place, written = _locate(scope, node.target)
        access.unless_it_acts(Code("", place.type, effects=frame.effects), place)
    old, operand = scope.values([node.target, node.value])
    new = operators.binary(scope, node.op, old, operand)
    symbol, _ = operators.SYMBOLS.get(type(node.op), ("", 0))
    if isinstance(node.target, ast.Name):
        held = scope.unit.widen(scope.function.types, node.target.id, new.type)
        place, written = Code(scope.names[node.target.id], held), frozenset([node.target.id])
        scope.stores[place.text] += 1
    elif operand.effects.writes & frame.effects.reads:
        raise Unsupported("this call changes the index on the left. Give it a line of its own.")
    scope.effects.writes |= written
    if new.kind is place.kind and new.text.startswith(f"{place.text} {symbol} ") and symbol not in ("<<", ">>"):
        scope.write(f"{place.text} {symbol}= {to_kind(operand, new.kind).text};")
    else:
        scope.write(f"{place.text} = {to_kind(new, place.kind).text};")
