"""`for` and `while`."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable

from firmware_ports.generator import access, assignments
from firmware_ports.generator.expressions import condition
from firmware_ports.generator.ranges import Range
from firmware_ports.generator.scope import INDENT, Scope
from firmware_ports.generator.values import (
    COMPARISON,
    SUM,
    Array,
    Code,
    Effects,
    Kind,
    Number,
    Unsupported,
    literal,
    to_kind,
)


def write_loop(scope: Scope, node: ast.For | ast.While) -> None:
    if node.orelse:
        raise Unsupported("`else` after a loop is not supported. Use a flag.")
    if isinstance(node, ast.While):
        _write_while(scope, node)
    elif _called(scope, node.iter) is range:
        _write_range(scope, node)
    else:
        _write_sequence(scope, node)


def _called(scope: Scope, node: ast.expr) -> object:
    return access.global_value(scope, node.func) if isinstance(node, ast.Call) and not node.keywords else None


def _write_body(scope: Scope, node: ast.For | ast.While, item: Code | None = None) -> tuple[int, Effects]:
    """Returns the place for the loop's first line, which depends on what the body does."""
    scope.write("")
    place = len(scope.lines) - 1
    with scope.frame() as frame, scope.indented():
        if item and isinstance(node, ast.For):
            assignments.assign(scope, node.target, item)
        scope.write_block(node.body)
    scope.write("}")
    return place, frame.effects


def _open(scope: Scope, place: int, keyword: str, head: str) -> None:
    scope.lines[place] = f"{INDENT * scope.depth}{keyword} ({head}) {{"


def _write_while(scope: Scope, node: ast.While) -> None:
    with scope.frame() as frame:
        test = condition(scope, node.test)
        place, _ = _write_body(scope, node)
    # C goes on after an exception, and this loop may have relied on one to end.
    guarded = f"!{scope.raised()} && {test.at(COMPARISON)}" if frame.effects.raises else test.text
    _open(scope, place, "while", guarded)


def _write_range(scope: Scope, node: ast.For) -> None:
    assert isinstance(node.iter, ast.Call)
    bounds = [scope.value(argument) for argument in node.iter.args]
    if not 1 <= len(bounds) <= 3 or any(bound.kind.is_real for bound in bounds):
        raise Unsupported("range() takes one to three whole numbers.")
    bounds = [to_kind(bound, Kind.INT) for bound in bounds]
    start, stop = bounds[:2] if len(bounds) > 1 else (literal(0, Kind.INT), bounds[0])
    step = bounds[2] if len(bounds) > 2 else literal(1, Kind.INT)
    rises, falls = step.range.low > 0, step.range.high < 0
    low = start.range.low if rises else min(start.range.low, stop.range.low + 1)
    high = start.range.high if falls else max(start.range.high if not rises else low, stop.range.high - 1)
    values = Number(Kind.INT, Range(low, max(low, high)))

    target = node.target.id if isinstance(node.target, ast.Name) else "item"
    if target in scope.source.loop_variables:
        counter, scope.counters[target] = scope.names[target], values
        scope.turns[target] = high - low + 1 if stop.range.low == stop.range.high else 0
        place, body = _write_body(scope, node)
    else:
        counter = scope.new_name(f"{target}_next")
        place, body = _write_body(scope, node, Code(counter, values))

    first, texts = [f"{counter} = {start.text}"], []
    for bound, ending in ((stop, "end"), (step, "step")):  # Python evaluates them once
        is_steady = re.fullmatch(r"[\w >+*-]+", bound.text) and not bound.effects.clashes_with(body)
        texts.append(bound.at(SUM) if is_steady else scope.new_name(f"{counter}_{ending}"))
        first += [] if is_steady else [f"{texts[-1]} = {bound.text}"]
    end, stride = texts
    test = f"{counter} {'<' if rises else '>'} {end}"
    if not rises and not falls:
        test = f"gs_in_range({counter}, {end}, {stride}, {scope.raised_address()})"
    advance = {"1": f"{counter}++", "-1": f"{counter}--"}.get(stride, f"{counter} += {stride}")
    _open(scope, place, "for", f"int64_t {', '.join(first)}; {test}; {advance}")


def _sequence(scope: Scope, node: ast.expr) -> tuple[int, Callable[[Code], Code]]:
    """Its length, and its item at an index."""
    function = _called(scope, node)
    if isinstance(node, ast.Call) and function is enumerate and len(node.args) == 1:
        length, item = _sequence(scope, node.args[0])
        return length, lambda index: scope.unit.tuple_of([index, item(index)])
    if isinstance(node, ast.Call) and function is zip and node.args:
        lengths, items = zip(*(_sequence(scope, argument) for argument in node.args), strict=True)
        return min(lengths), lambda index: scope.unit.tuple_of([item(index) for item in items])
    array = access.as_array(scope, scope.value(node), node)
    assert isinstance(array.type, Array)
    scope.effects.reads |= array.type.origins
    pinned = array if re.fullmatch(r"\w+->\w+", array.text) else scope.kept(array, "items")
    return array.type.shape[0], lambda index: access.element_of(pinned, index.text)


def _write_sequence(scope: Scope, node: ast.For) -> None:
    length, item = _sequence(scope, node.iter)
    counter = scope.new_name("place")
    place, _ = _write_body(scope, node, item(Code(counter, Number(Kind.INT, Range(0, max(length - 1, 0))))))
    _open(scope, place, "for", f"int64_t {counter} = 0; {counter} < {length}; {counter}++")
