"""Python's operators, with Python's meaning."""

from __future__ import annotations

import ast
import contextlib
from dataclasses import replace

from firmware_ports.generator import ranges
from firmware_ports.generator.scope import Scope
from firmware_ports.generator.values import (
    BITS,
    BOOL,
    COMPARISON,
    PRODUCT,
    SUM,
    UNARY,
    Code,
    Kind,
    Number,
    Unsupported,
    call,
    join,
    literal,
    to_kind,
    truth,
)

SYMBOLS: dict[type, tuple[str, int]] = {
    ast.Add: ("+", SUM),
    ast.Sub: ("-", SUM),
    ast.Mult: ("*", PRODUCT),
    ast.Div: ("/", PRODUCT),
    ast.FloorDiv: ("/", PRODUCT),
    ast.Mod: ("%", PRODUCT),
    ast.LShift: ("<<", BITS),
    ast.RShift: (">>", BITS),
    ast.BitAnd: ("&", BITS),
    ast.BitOr: ("|", BITS),
    ast.BitXor: ("^", BITS),
}
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_INT_OF_ANY_C = 2**15 - 1


def alike(*operands: Code, at_least: Kind = Kind.BOOL) -> list[Code]:
    """Converted to the widest of their kinds."""
    widest = max(operands, key=lambda operand: operand.kind).number
    for operand in operands:
        join(widest, operand.number)
    return [to_kind(operand, max(widest.kind, at_least)) for operand in operands]


def binary(scope: Scope, operator: ast.operator, left: Code, right: Code) -> Code:
    if isinstance(operator, ast.Pow):
        return _power(scope, left, right)
    if type(operator) not in SYMBOLS:
        raise Unsupported("`@` is not supported. Write the product as loops.")
    symbol, binding = SYMBOLS[type(operator)]
    is_shift = isinstance(operator, ast.LShift | ast.RShift)
    least = scope.unit.real if isinstance(operator, ast.Div) else Kind.INT
    if binding == BITS and (left.kind.is_real or right.kind.is_real):
        raise Unsupported(f"`{symbol}` needs whole numbers.")
    if is_shift:
        left = to_kind(left, max(left.kind, Kind.INT))
    else:
        left, right = alike(left, right, at_least=Kind.BOOL if binding == BITS else least)
    kind = left.kind
    result = Number(kind, ranges.result_of(operator, left.range, right.range)) if kind <= Kind.INT else Number(kind)

    is_plain = True
    if isinstance(operator, ast.FloorDiv | ast.Mod):
        is_plain = kind is Kind.INT and left.range.low >= 0 and right.range.low > 0
    elif is_shift:
        is_plain = 0 <= right.constant < 64 if right.constant is not None else right.range.within(0, 63)
        if isinstance(operator, ast.LShift) and kind is Kind.INT:
            is_plain = is_plain and result.range.low >= 0
    if not is_plain:
        stem = {"/": "floor_div", "%": "mod", "<<": "shift_left", ">>": "shift_right"}[symbol]
        ending = {Kind.INT: "_int", Kind.UINT: "_uint"}.get(kind, kind.suffix)
        return call(f"gs_{stem}{ending}", result, left, to_kind(right, kind))

    is_narrow = left.is_narrow and (right.is_narrow or is_shift)
    if is_narrow and (is_shift or not result.range.within(-_INT_OF_ANY_C, _INT_OF_ANY_C)):
        left, is_narrow = Code(f"(int64_t){left.at(UNARY)}", left.type, UNARY), False
    sides = (left.at(UNARY), right.at(UNARY)) if binding == BITS else (left.at(binding), right.at(binding + 1))
    return Code(f" {symbol} ".join(sides), result, binding, is_narrow=is_narrow)


def _power(scope: Scope, base: Code, exponent: Code) -> Code:
    if base.is_literal and exponent.is_literal and base.constant and abs(exponent.constant or 0) < 2000:
        with contextlib.suppress(OverflowError):
            return scope.unit.constant(base.constant ** (exponent.constant or 0))
    if exponent.kind.is_real:
        base, exponent = alike(base, exponent)
        return call(f"pow{base.kind.suffix}", base.type, base, exponent)
    if Kind.UINT in (base.kind, exponent.kind):
        raise Unsupported("`**` is not supported for unsigned integers. Convert them with np.int64.")
    if not base.kind.is_real and exponent.range.high >= 0:
        return call("gs_power_int", Number(Kind.INT), base, exponent, scope.raised_address())
    base = to_kind(base, max(base.kind, scope.unit.real))
    if exponent.constant == 2:
        return call(f"gs_square{base.kind.suffix}", base.type, base)
    return call(f"gs_power{base.kind.suffix}", base.type, base, exponent)


def unary(operator: ast.unaryop, operand: Code) -> Code:
    if isinstance(operator, ast.Not):
        return negated(truth(operand))
    if isinstance(operator, ast.Invert):
        if operand.kind not in (Kind.INT, Kind.UINT):
            raise Unsupported("`~` needs a whole number. For a truth value, use `not`.")
        wide = f"(int64_t){operand.at(UNARY)}" if operand.is_narrow else operand.at(UNARY)
        return Code(f"~{wide}", Number(operand.kind), UNARY)
    operand = to_kind(operand, max(operand.kind, Kind.INT))
    if isinstance(operator, ast.UAdd):
        return operand
    if operand.is_literal and operand.constant is not None:
        return literal(-operand.constant, operand.kind)
    result = Number(operand.kind, ranges.spanning(-operand.range.low, -operand.range.high))
    text = f"-({operand.text})" if operand.text.startswith("-") else f"-{operand.at(UNARY)}"
    return Code(text, result, UNARY, is_narrow=operand.is_narrow)


def negated(condition: Code) -> Code:
    return Code(f"!{condition.at(UNARY)}", BOOL, UNARY)


def compare(operator: ast.cmpop, left: Code, right: Code) -> Code:
    if type(operator) not in _COMPARISONS:
        raise Unsupported("`is` is not supported. Compare with == or !=.")
    left, right = alike(left, right)
    if left.text.startswith("!"):
        left = replace(left, binding=COMPARISON)  # a compiler asks for brackets there
    return Code(f"{left.at(SUM)} {_COMPARISONS[type(operator)]} {right.at(SUM)}", BOOL, COMPARISON)
