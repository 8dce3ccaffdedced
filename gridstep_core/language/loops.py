"""Loops. A body is translated again until the types at its head hold for every round."""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Hashable, Iterator

from gridstep_core.language import arrays, branching, expressions, folding, ir, iteration, merging, scalars
from gridstep_core.language.frame import Edge, Frame, Loop, Maybe, Names, Unreachable, Unusable
from gridstep_core.language.ir import Const, Kind, Var
from gridstep_core.language.ranges import spanning
from gridstep_core.language.refusals import NeedsInterpreter, Unassigned, Unsupported
from gridstep_core.language.source import names_bound
from gridstep_core.language.values import (
    PYTHON,
    Array,
    Items,
    Scalar,
    Value,
    arrays_in,
    signature,
    size_expr,
    with_leaves,
)

_MOST_PASSES = 10
_MOST_UNROLLED = 64


def _form(entry: Value | Maybe | Unusable | None) -> Hashable:
    if entry is None or isinstance(entry, Unusable):
        return entry is None
    if isinstance(entry, Maybe):
        return Maybe, _form(entry.value)
    return signature(entry), *((array.origins, array.copy_of) for array in arrays_in(entry))


def _has_failed(f: Frame, since: int) -> bool:
    return not all(isinstance(refusal, Unassigned | NeedsInterpreter) for refusal in f.refusals[since:])


def _repeat(f: Frame, node: ast.For | ast.While, write_round: Callable[[], None]) -> list[ir.Stmt]:
    """The body of a loop. A `for` ends at its head, and a `while` only by a `break`."""
    live, after = f.source.liveness.at_head[node], f.source.liveness.after[node]
    entry, rebound = f.edge(), names_bound([node], augmented=False)
    carried = [
        n for n in names_bound([node]) if n in live and (n in rebound or not isinstance(entry.names.get(n), Array))
    ]
    meeting, marks = merging.Meeting(f, next(f.unit.buffer_numbers), is_loop=True), (len(f.refusals), len(f.returns))
    homes: Names = {name: home for name in carried if (home := meeting.common(name, [entry.names]))}
    for _ in range(_MOST_PASSES):
        del f.refusals[marks[0] :], f.returns[marks[1] :]
        f.names = entry.names | homes
        f.loops.append(loop := Loop())
        with f.into([]) as body:
            try:
                write_round()
                loop.repeats.append(f.edge())
            except Unreachable:
                pass
            finally:
                f.loops.pop()
                f.names = entry.names | homes
        ends = [Edge(branching.only(edge, live), edge.body, edge.where) for edge in loop.repeats]
        if isinstance(node, ast.For):
            ends += [Edge(f.names | branching.only(edge, after), edge.body, edge.where) for edge in loop.breaks]
        scopes = [branching.only(entry, live), *(edge.names for edge in ends)]
        found: Names = {
            name: home for name in carried if (home := meeting.common(name, [*scopes, *[homes] * (name in homes)]))
        }
        found |= {name: held for scope in scopes for name, held in scope.items() if isinstance(held, Unusable)}
        if _has_failed(f, marks[0]):
            f.names |= {name: Unusable() for name in names_bound([node])}
            return body
        if all(_form(found[name]) == _form(f.names.get(name)) for name in found):
            break
        homes = found
    else:
        raise Unsupported(
            "an array in this loop keeps changing its shape. Make it once, at its full size, and fill it."
        )
    for edge in (entry, *ends):
        meeting.fit(edge, homes)
    if isinstance(node, ast.While):
        branching.merge(f, loop.breaks, after)
    return body


def leave(f: Frame, node: ast.Break | ast.Continue) -> None:
    is_break = isinstance(node, ast.Break)
    (f.loops[-1].breaks if is_break else f.loops[-1].repeats).append(f.edge())
    f.emit(ir.Break if is_break else ir.Continue)
    f.names = None


def write_while(f: Frame, node: ast.While) -> None:
    where = f.where

    def write_round() -> None:
        f.where = where
        holds = expressions.condition(f, node.test)
        if folding.equals(holds, False):
            leave(f, ast.Break())
        elif not isinstance(holds, Const):
            _, (edge,) = branching.fork(
                f, folding.op("not", holds), functools.partial(leave, f, ast.Break()), lambda: None
            )
            f.names = edge.names
        f.run(node.body)

    body = _repeat(f, node, write_round)
    f.body.append(ir.While(where, folding.TRUE, body))


def _leaves_early(nodes: list[ast.stmt] | Iterator[ast.AST]) -> bool:
    return any(
        isinstance(node, ast.Break | ast.Continue)
        or (not isinstance(node, ast.For | ast.While) and _leaves_early(ast.iter_child_nodes(node)))
        for node in nodes
    )


def write_for(f: Frame, node: ast.For) -> None:
    rebound = {name.strip() for name in names_bound([node])}
    iterable = arrays.settled(f, f.value(node.iter))
    iterable = with_leaves(iterable, lambda leaf: f.hold(leaf, isinstance(leaf, Var) and leaf.name in rebound))
    with f.into([]) as preparation:
        sequence = iteration.sequence(f, iterable)
    can_unroll = isinstance(sequence.count, int) and sequence.count <= _MOST_UNROLLED
    marks, names, where = (len(f.body), len(f.refusals), len(f.returns)), dict(f.scope), f.where
    if not (sequence.is_mixed and can_unroll):
        _write_counted(f, node, iterable, sequence, preparation)
        if not (can_unroll and _has_failed(f, marks[1])):
            return
        # It may index a list of objects, or take a slice up to its counter. Both need a constant.
        del f.body[marks[0] :], f.refusals[marks[1] :], f.returns[marks[2] :]
        f.names, f.where = names, where
    f.body += preparation
    _write_unrolled(f, node, sequence)


def _write_counted(
    f: Frame, node: ast.For, iterable: Value, sequence: iteration.Sequence, preparation: list[ir.Stmt]
) -> None:
    bounds = (
        [scalars.integer(each) for each in iterable.items]
        if isinstance(iterable, Items) and iterable.cls is range
        else []
    )
    step = bounds[2].value if bounds and isinstance(bounds[2], Const) else 0
    counts_itself = bool(step) and isinstance(node.target, ast.Name)
    counter, where = Var(Kind.INT, ast.unparse(node.target).strip() if counts_itself else ""), f.where
    if not counts_itself:
        f.body += preparation

    def write_round() -> None:
        f.where = where
        if counts_itself and isinstance(node.target, ast.Name):
            f.scope[node.target.id] = Scalar(counter, PYTHON)
        else:
            f.assign(node.target, sequence.at(counter))
        f.run(node.body)

    start, stop = bounds[:2] if counts_itself else (folding.ZERO, size_expr(sequence.count))
    if isinstance(start, Const) and isinstance(stop, Const):
        f.counters[counter] = spanning(start.value, stop.value + (1 if counts_itself and step < 0 else -1))
    body = _repeat(f, node, write_round)
    f.body.append(ir.For(where, counter, start, stop, step if counts_itself else 1, body))


def _write_unrolled(f: Frame, node: ast.For, sequence: iteration.Sequence) -> None:
    assert isinstance(sequence.count, int)
    count, counter, where, refused = sequence.count, Var(Kind.INT, ""), f.where, len(f.refusals)

    def write_item(place: int) -> None:
        f.where = where
        f.assign(node.target, sequence.at(folding.const(place)))
        f.run(node.body)

    def write_from(place: int) -> None:
        if place == count - 1:
            write_item(place)
            return
        is_this = folding.op("eq", counter, folding.const(place))
        edges = branching.fork(f, is_this, lambda: write_item(place), lambda: write_from(place + 1))[1]
        branching.merge(f, edges, f.source.liveness.at_head[node])

    if count and _leaves_early(node.body):  # a real loop, with a branch for each item
        body = _repeat(f, node, lambda: write_from(0))
        f.body.append(ir.For(where, counter, folding.ZERO, folding.const(count), 1, body))
        return
    for place in range(count):
        if not _has_failed(f, refused):
            write_item(place)
