"""Calls: of the author's functions and methods, and of the built-in ones that C has a match for."""

from __future__ import annotations

import ast
import functools
import inspect
import math
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np

from firmware_ports.generator import access, operators
from firmware_ports.generator.ranges import LEAST, Range
from firmware_ports.generator.scope import Scope
from firmware_ports.generator.unit import RESULT
from firmware_ports.generator.values import (
    BOOL,
    COMPARISON,
    Array,
    Code,
    Kind,
    Number,
    Other,
    Tuple,
    Unsupported,
    call,
    literal,
    to_kind,
)
from gridstep_core.compiler.sources import PRIMITIVES
from gridstep_core.errors import suggest

_ONE_ARGUMENT = "sqrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh fabs"
_INVERSES = "sin cos tan sinh cosh tanh"
_Builtin = Callable[..., Code]


def _real(scope: Scope, *arguments: Code) -> list[Code]:
    return operators.alike(*arguments, at_least=scope.unit.real)


def _maths(name: str, count: int = 1) -> _Builtin:
    def translate(scope: Scope, *arguments: Code) -> Code:
        if len(arguments) != count:
            raise Unsupported(f"only the form of {name.removeprefix('gs_')} with {count} argument(s) is supported.")
        reals = _real(scope, *arguments)
        return call(name + reals[0].kind.suffix, reals[0].type, *reals)

    return translate


def _whole(name: str) -> _Builtin:
    def translate(scope: Scope, value: Code) -> Code:
        return to_kind(_maths(name)(scope, value) if value.kind.is_real else value, Kind.INT)

    return translate


def _keeping_integers(name: str) -> _Builtin:
    return lambda scope, value: _maths(name)(scope, value) if value.kind.is_real else value


def _test(name: str) -> _Builtin:
    return lambda scope, value: Code(f"{name}({_real(scope, value)[0].text}) != 0", BOOL, COMPARISON)


def _extreme(choose: Callable[[int, int], int]) -> _Builtin:
    def of_two(a: Code, b: Code) -> Code:
        if a.kind is Kind.BOOL:
            return call(f"gs_{choose.__name__}_int", BOOL, a, b)
        span = Range(choose(a.range.low, b.range.low), choose(a.range.high, b.range.high))
        ending = {Kind.INT: "_int", Kind.UINT: "_uint"}.get(a.kind, a.kind.suffix)
        return call(f"gs_{choose.__name__}{ending}", Number(a.kind, span), a, b)

    def translate(scope: Scope, first: Code, second: Code, *others: Code) -> Code:
        return functools.reduce(of_two, operators.alike(first, second, *others))

    return translate


def _absolute(scope: Scope, value: Code) -> Code:
    if value.kind.is_real:
        return _maths("fabs")(scope, value)
    low, high = value.range
    if low >= 0 or value.kind is Kind.UINT:
        return value
    return call("gs_abs_int", Number(Kind.INT, Range(0, max(-low, high)) if low > LEAST else Range()), value)


def _length(scope: Scope, value: Code) -> Code:
    count = len(value.type.items) if isinstance(value.type, Tuple) else access.shape_of(value)[0]
    return access.unless_it_acts(value, literal(count, Kind.INT))


def _quotient_and_remainder(scope: Scope, a: Code, b: Code) -> Code:
    a, b = (scope.held(side) if side.effects.writes else side for side in (a, b))
    return scope.unit.tuple_of([operators.binary(scope, operator, a, b) for operator in (ast.FloorDiv(), ast.Mod())])


def _scaled(factor: float) -> _Builtin:
    return lambda scope, value: operators.binary(scope, ast.Mult(), value, literal(factor, scope.unit.real))


BUILTINS: dict[Any, _Builtin] = {
    **{getattr(library, name): _maths(name) for library in (math, np) for name in _ONE_ARGUMENT.split()},
    **{getattr(math, f"a{name}"): _maths(f"a{name}") for name in _INVERSES.split()},
    **{getattr(np, f"arc{name}"): _maths(f"a{name}") for name in _INVERSES.split()},
    **{getattr(library, name): _maths(name, 2) for library in (math, np) for name in ("hypot", "copysign")},
    **{getattr(library, name): _test(name) for library in (math, np) for name in ("isnan", "isinf", "isfinite")},
    **{getattr(math, name): _whole(name) for name in ("floor", "ceil", "trunc")},
    **{getattr(np, name): _keeping_integers(name) for name in ("floor", "ceil", "trunc")},
    **{getattr(math, name): _maths(name) for name in ("erf", "erfc", "log")},
    **dict.fromkeys((math.atan2, np.arctan2), _maths("atan2", 2)),
    **dict.fromkeys((abs, np.abs), _absolute),
    **dict.fromkeys((float, np.float64), lambda scope, value: _real(scope, value)[0]),
    **dict.fromkeys((int, np.int64), lambda scope, value: to_kind(value, Kind.INT)),
    np.uint64: lambda scope, value: to_kind(value, Kind.UINT),
    bool: lambda scope, value: to_kind(value, Kind.BOOL),
    np.log: _maths("log"),
    np.rint: _maths("rint"),
    np.sign: lambda scope, value: to_kind(_maths("gs_sign")(scope, value), max(value.kind, Kind.INT)),
    math.pow: _maths("pow", 2),
    math.degrees: _scaled(180 / math.pi),
    math.radians: _scaled(math.pi / 180),
    round: _whole("rint"),
    min: _extreme(min),
    max: _extreme(max),
    len: _length,
    divmod: _quotient_and_remainder,
    pow: lambda scope, base, exponent: operators.binary(scope, ast.Pow(), base, exponent),
}


def translate_call(scope: Scope, node: ast.Call) -> Code:
    name = ast.unparse(node.func)
    if any(isinstance(part, ast.Starred) for part in node.args) or any(not word.arg for word in node.keywords):
        raise Unsupported("*arguments are not supported. Pass each one.")
    callee, receiver = access.global_value(scope, node.func), []
    if callee is access.NOT_GLOBAL and isinstance(node.func, ast.Attribute):
        callee, receiver = _method(scope, node.func), [node.func.value]
    callee = getattr(callee, "py_func", callee)  # under numba.njit
    builtin = next((translate for known, translate in BUILTINS.items() if known is callee), None)
    if not builtin and not _is_authors(callee):
        raise Unsupported(f"{name}() is not supported. A step can call `math`, and plain functions and methods.")

    given = scope.values([*receiver, *node.args, *(word.value for word in node.keywords)])
    split = len(given) - len(node.keywords)
    keywords = {word.arg or "": value for word, value in zip(node.keywords, given[split:], strict=True)}
    try:
        signature = inspect.signature(builtin or callee, follow_wrapped=False)
        bound = signature.bind(*([scope] if builtin else []), *given[:split], **keywords)
    except TypeError as error:
        reason = "is not supported with these arguments" if builtin else f"cannot be called so: {error}"
        raise Unsupported(f"{name}() {reason}.") from None
    if builtin:
        return builtin(*bound.args)
    bound.apply_defaults()
    arguments = {key: v if isinstance(v, Code) else scope.unit.constant(v) for key, v in bound.arguments.items()}
    return _call_function(scope, callee, arguments)


def _is_authors(callee: Any) -> bool:
    if not isinstance(callee, FunctionType) or callee in PRIMITIVES or "c_symbol" in vars(callee):
        return False
    return (callee.__module__ or "").partition(".")[0] not in ("numpy", "scipy", "numba", "random")


def _method(scope: Scope, node: ast.Attribute) -> Any:
    receiver = scope.value(node.value).type
    if receiver is not Other.BLOCK:
        advice = " Work on its elements, in a loop." if isinstance(receiver, Array) else ""
        raise Unsupported(f".{node.attr}() is not supported.{advice}")
    owner = scope.unit.owner
    if not hasattr(owner, node.attr):
        raise Unsupported(f"'{node.attr}' is not a method. {suggest(node.attr, dir(owner))}")
    return inspect.getattr_static(owner, node.attr)


def _call_function(scope: Scope, callee: FunctionType, arguments: dict[str, Code]) -> Code:
    function = scope.function_for(callee, arguments)
    scope.effects.add(function.effects)
    texts = [scope.unit.convert(value, function.types[name]).text for name, value in arguments.items()]
    if function.effects.raises and not function.has_block:
        texts.append(scope.raised_address())
    if RESULT not in function.types:
        raise Unsupported
    return call(function.name, function.types[RESULT], *texts)
