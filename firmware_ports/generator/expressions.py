"""From a Python expression to a C expression."""

from __future__ import annotations

import ast
import itertools

from firmware_ports.generator import access, calls, operators
from firmware_ports.generator.scope import Scope
from firmware_ports.generator.values import (
    AND,
    BOOL,
    CHOICE,
    COMPARISON,
    OR,
    Code,
    Kind,
    Number,
    Other,
    Tuple,
    Unsupported,
    join,
    truth,
)

_ALLOCATING = (ast.List, ast.ListComp, ast.Dict, ast.DictComp, ast.Set, ast.SetComp, ast.GeneratorExp, ast.JoinedStr)


def translate(scope: Scope, node: ast.expr) -> Code:
    match node:
        case ast.Constant(value=None):
            return Code("", Other.NOTHING)
        case ast.Constant():
            return scope.unit.constant(node.value)
        case ast.Name() | ast.Attribute():
            return access.read_name(scope, node)
        case ast.Subscript():
            return access.read_element(scope, node)
        case ast.Call():
            return calls.translate_call(scope, node)
        case ast.BinOp():
            return operators.binary(scope, node.op, *scope.values([node.left, node.right]))
        case ast.UnaryOp():
            return operators.unary(node.op, scope.value(node.operand))
        case ast.Compare():
            return _comparison(scope, node)
        case ast.BoolOp():
            return _and_or(scope, node)
        case ast.IfExp():
            return _choice(scope, condition(scope, node.test), scope.value(node.body), scope.value(node.orelse))
        case ast.Tuple():
            return scope.unit.tuple_of(scope.values(node.elts))
    if isinstance(node, _ALLOCATING):
        raise Unsupported("this would need the heap. Declare an array as a field, and fill it in a loop.")
    raise Unsupported(f"`{ast.unparse(node)}` is not supported.")


def condition(scope: Scope, node: ast.expr) -> Code:
    """An expression of which only the truth matters."""
    if isinstance(node, ast.BoolOp):
        return _chain(node.op, [condition(scope, part) for part in node.values])
    return truth(scope.value(node))


def _chain(operator: ast.boolop, parts: list[Code]) -> Code:
    if len(parts) == 1:
        return parts[0]
    symbol, binding = (" && ", AND) if isinstance(operator, ast.And) else (" || ", OR)
    return Code(symbol.join(part.at(COMPARISON) for part in parts), BOOL, binding)


def _choice(scope: Scope, test: Code, if_true: Code, if_false: Code) -> Code:
    result = join(if_true.type, if_false.type)
    if result is Other.NOTHING:
        raise Unsupported("this has no value. Use an `if` statement.")
    if_true, if_false = scope.unit.convert(if_true, result), scope.unit.convert(if_false, result)
    text = f"{test.at(COMPARISON)} ? {if_true.at(OR)} : {if_false.at(CHOICE)}"
    return Code(text, result, CHOICE, is_narrow=if_true.is_narrow and if_false.is_narrow)


def _and_or(scope: Scope, node: ast.BoolOp) -> Code:
    """Python gives the operand that decides, not just its truth."""
    parts = [scope.value(part) for part in node.values]
    if all(part.kind is Kind.BOOL for part in parts):
        return _chain(node.op, parts)
    result = parts[-1]
    for part in reversed(parts[:-1]):
        branches = (result, part) if isinstance(node.op, ast.And) else (part, result)
        result = access.unless_it_acts(part, _choice(scope, truth(part), *branches))
    return result


def _comparison(scope: Scope, node: ast.Compare) -> Code:
    if isinstance(node.ops[0], ast.In | ast.NotIn) and len(node.ops) == 1:
        return _membership(scope, node)
    operands = scope.values([node.left, *node.comparators])
    pairs = itertools.pairwise(operands)
    result = _chain(ast.And(), [operators.compare(op, *pair) for op, pair in zip(node.ops, pairs, strict=True)])
    for operand in operands[1:] if len(operands) > 2 else ():
        access.unless_it_acts(operand, result)
    return result


def _membership(scope: Scope, node: ast.Compare) -> Code:
    value, choices = scope.values([node.left, node.comparators[0]])
    if not isinstance(choices.type, Tuple) or not isinstance(value.type, Number):
        raise Unsupported("`in` is supported for a number and a tuple. Search an array with a loop.")
    value = scope.held(value) if value.effects.writes else value
    items = [access.item_of(choices, place) for place in range(len(choices.type.items))]
    found = _chain(ast.Or(), [operators.compare(ast.Eq(), value, item) for item in items])
    return access.unless_it_acts(choices, found if isinstance(node.ops[0], ast.In) else operators.negated(found))
