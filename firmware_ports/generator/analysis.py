"""Finds the range of every integer in a step, so that the C can use 32 bits and drop checks that cannot fail."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from gridstep_core.language import ir
from gridstep_core.language.ir import Expr, Function, Kind, Op, Var
from gridstep_core.language.ranges import LEAST, MOST, Range, result_of, spanning

State: TypeAlias = dict[Var, Range]
_ANY, _TRUTH = Range(), Range(0, 1)
_PATIENCE = 4  # how often a range may grow before it is widened
_OPPOSITES = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "eq": "ne", "ne": "eq"}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le", "eq": "eq", "ne": "ne"}


def _joined(*states: State | None) -> State | None:
    reached = [state for state in states if state is not None]
    joined = dict(reached[0]) if reached else None
    for state in reached[1:]:
        assert joined is not None
        joined.update({var: span.union(joined.get(var)) for var, span in state.items()})
    return joined


class Analysis:
    """`private` has the first range of each array of integers that only the step writes."""

    def __init__(self, entry: Function, private: Mapping[str, Range]) -> None:
        self.variables: dict[Var, Range] = {}
        self.operands: dict[Expr | ir.Stmt, Sequence[Range]] = {}
        self.results: dict[Expr, Range] = {}
        self.targets: dict[Hashable, set[ir.Memory]] = defaultdict(set)  # what a pointer may point into
        # By parameter, by (function, place) of a result, by the name of an array, and by (loop, variable).
        self._known: dict[Hashable, Range] = dict(private.items())
        self._growths: dict[Hashable, int] = defaultdict(int)
        self._loops: list[tuple[list[State], list[State]]] = []
        self._changes, before = 0, -1
        functions = ir.functions_from(entry)[::-1]
        while before != self._changes:
            before = self._changes
            for self._function in functions:
                parameters = [each for each in self._function.parameters if each.kind is Kind.INT]
                if all(each in self._known for each in parameters):
                    self.variables |= {each: self._known[each].union(self.variables.get(each)) for each in parameters}
                    self._block(self._function.body, {each: self._known[each] for each in parameters})

    def returned(self, function: Function, place: int) -> Range:
        """It holds 0, which a function gives when it raises."""
        return Range(0, 0).union(self._known.get((function, place)))

    def pointed_into(self, pointer: Expr) -> set[ir.Memory]:
        if isinstance(pointer, Op):
            return self.pointed_into(pointer.args[0])
        return self.targets[pointer] | {pointer} if isinstance(pointer, ir.Memory) else self.targets[pointer]

    def _grow(self, key: Hashable, span: Range) -> Range:
        earlier = self._known.get(key)
        if (grown := span.union(earlier)) != earlier:
            self._growths[key] += 1
            self._known[key] = grown.widened(earlier) if earlier and self._growths[key] > _PATIENCE else grown
            self._changes += 1
        return self._known[key]

    def _point(self, key: Hashable, memories: set[ir.Memory]) -> None:
        self._changes += not memories <= self.targets[key]
        self.targets[key] |= memories

    def _note(self, node: Expr | ir.Stmt, spans: Sequence[Range]) -> None:
        earlier = self.operands.get(node)
        self.operands[node] = [new.union(old) for new, old in zip(spans, earlier, strict=True)] if earlier else spans

    def _value(self, expr: Expr, state: State, notes: bool = True) -> Range:
        if isinstance(expr, ir.Const) and expr.kind <= Kind.INT:
            return spanning(int(expr.value))
        if isinstance(expr, Var | ir.Const | ir.Memory):
            return _TRUTH if expr.kind is Kind.BOOL else state.get(expr, _ANY) if isinstance(expr, Var) else _ANY
        states = [state] * len(parts := ir.operands(expr))
        if isinstance(expr, Op) and expr.name in ("both", "either", "select"):
            holds, fails = (self._given(parts[0], truth, state) or state for truth in (True, False))
            states[1:] = {"both": [holds], "either": [fails], "select": [holds, fails]}[expr.name]
        spans = [self._value(part, each, notes) for part, each in zip(parts, states, strict=True)]
        if notes and isinstance(expr, ir.Call):
            self._pass(expr.function, parts, spans)
        span = _TRUTH if expr.kind is Kind.BOOL else self._result(expr, spans) if expr.kind is Kind.INT else _ANY
        if notes:
            self._note(expr, spans)
            self.results[expr] = span.union(self.results.get(expr))
        return span

    def _result(self, expr: Expr, spans: Sequence[Range]) -> Range:
        if isinstance(expr, ir.Call):
            return self.returned(expr.function, 0)
        if isinstance(expr, ir.Load):
            contents = [self._contents(memory) for memory in self.pointed_into(expr.pointer)]
            return spanning(*(end for span in contents for end in span)) if contents else Range(0, 0)
        assert isinstance(expr, Op)
        if expr.name == "narrow":
            limits = np.iinfo(expr.detail.dtype)
            return spans[0] if spans[0].within(limits.min, limits.max) else Range(limits.min, limits.max)
        if expr.name in ("select", "require", "cast"):
            return spans[-1].union(spans[1] if expr.name == "select" else None)
        return result_of(expr.name, spans[0], spans[-1]) if expr.args[0].kind is Kind.INT else _ANY

    def _contents(self, memory: ir.Memory) -> Range:
        if isinstance(memory, ir.Table) and memory.size:
            return spanning(int(memory.values.min()), int(memory.values.max()))
        return self._known.get(memory.name, _ANY) if isinstance(memory, ir.Stored) else _ANY

    def _pass(self, function: Function, arguments: Sequence[Expr], spans: Sequence[Range]) -> None:
        for parameter, argument, span in zip((*function.parameters, *function.outputs), arguments, spans, strict=True):
            if parameter.kind is Kind.POINTER:
                self._point(parameter, self.pointed_into(argument))
            elif parameter.kind is Kind.INT:
                self._grow(parameter, span)

    def _given(self, condition: Expr, truth: bool, state: State | None) -> State | None:
        """The state in which the condition has this truth. It never finds a way to be impossible."""
        if state is None or not isinstance(condition, Op):
            return state
        name, first, last = condition.name, condition.args[0], condition.args[-1]
        if name == "not":
            return self._given(first, not truth, state)
        if name in (("both", "and") if truth else ("either", "or")):
            return self._given(last, truth, self._given(first, truth, state))
        if name not in _OPPOSITES or first.kind is not Kind.INT:
            return state
        name, state = name if truth else _OPPOSITES[name], dict(state)
        for side, relation, other in ((first, name, last), (last, _MIRRORED[name], first)):
            self._limit(side, relation, self._value(other, state, notes=False), state)
        return state

    def _limit(self, expr: Expr, relation: str, bound: Range, state: State) -> None:
        if isinstance(expr, Var) and relation != "ne":
            low, high = state.get(expr, _ANY)
            low = max(low, LEAST if relation in ("lt", "le") else bound.low + (relation == "gt"))
            high = min(high, MOST if relation in ("gt", "ge") else bound.high - (relation == "lt"))
            state[expr] = Range(low, high) if low <= high else state.get(expr, _ANY)
        elif isinstance(expr, Op) and expr.name in ("add", "mul") and relation in ("lt", "le"):
            a, b = (self._value(arg, state, notes=False) for arg in expr.args)
            if a.low >= 0 and b.low >= 0 and result_of(expr.name, a, b) != _ANY:  # neither part exceeds the whole
                for part, other in zip(expr.args, (b, a), strict=True):
                    if expr.name == "add" or other.low > 0:
                        self._limit(part, relation, bound, state)

    def _set(self, target: Var, span: Range, state: State) -> None:
        if target.kind is Kind.INT:
            state[target] = span
            self.variables[target] = span.union(self.variables.get(target))

    def _block(self, body: list[ir.Stmt], state: State | None) -> State | None:
        state = None if state is None else dict(state)
        for statement in body:
            if state is not None:
                state = self._statement(statement, state)
        return state

    def _statement(self, statement: ir.Stmt, state: State) -> State | None:
        if isinstance(statement, ir.While):
            return self._loop(statement, state, {})
        parts = ir.operands(statement)
        self._note(statement, spans := [self._value(part, state) for part in parts])
        match statement:
            case ir.Assign(target=target):
                self._set(target, spans[0], state)
                if target.kind is Kind.POINTER:
                    self._point(target, self.pointed_into(statement.value))
            case ir.Store():
                for memory in self.pointed_into(statement.pointer):
                    if isinstance(memory, ir.Stored) and memory.name in self._known:
                        self._grow(memory.name, spans[2])
            case ir.Invoke(function=Function() as function):
                self._pass(function, parts, spans)
                for place, target in enumerate(statement.targets):
                    self._set(target, self.returned(function, place), state)
                    self._point(target, self.targets[function, place])
            case ir.If(condition=condition):
                then = self._block(statement.body, self._given(condition, True, state))
                return _joined(then, self._block(statement.otherwise, self._given(condition, False, state)))
            case ir.For():
                return self._counted_loop(statement, state, *spans)
            case ir.Break() | ir.Continue():
                self._loops[-1][isinstance(statement, ir.Continue)].append(state)
                return None
            case ir.Return() | ir.Raise():
                for place, (part, span) in enumerate(zip(parts, spans, strict=True)):
                    self._grow((self._function, place), span)
                    self._point(
                        (self._function, place), self.pointed_into(part) if part.kind is Kind.POINTER else set()
                    )
                return None
        return state

    def _counted_loop(self, loop: ir.For, state: State, start: Range, stop: Range) -> State | None:
        """A variable that the body only adds to can move no further than the rounds allow."""
        ends = (start.low, stop.high - 1) if loop.step > 0 else (stop.low + 1, start.high)
        inside = spanning(ends[0], max(ends))
        self._set(loop.counter, start.union(inside).union(spanning(*(end + loop.step for end in inside))), state)
        assigned = {target for each in ir.walk(loop.body) for target in _targets(each)}
        steady = {var: span for var, span in state.items() if var not in assigned} | {loop.counter: inside}
        pinned = {loop.counter: inside}
        for var in assigned & state.keys():
            if drift := self._drift([loop], var, steady):
                pinned[var] = result_of("add", state[var], drift)
        return self._loop(loop, state, {var: span for var, span in pinned.items() if span != _ANY})

    def _drift(self, body: list[ir.Stmt], var: Var, steady: State) -> Range | None:
        """The most that these statements, or any part of them, can add to the variable."""
        total = Range(0, 0)
        for statement in body:
            inner = [self._drift(each, var, steady) for each in ir.bodies(statement)]
            step = Range(0, 0)
            for each in inner:
                if each is None:
                    return None
                step = step.union(each)
            match statement:
                case ir.Assign(value=Op(name="add" | "sub" as name, args=(left, right))) if (
                    left is var is statement.target
                ):
                    step = result_of(name, step, self._value(right, steady, notes=False)).union(step)
                case ir.For():
                    start, stop = (self._value(each, steady, notes=False) for each in (statement.start, statement.stop))
                    rounds = stop.high - start.low if statement.step > 0 else start.high - stop.low
                    step = result_of("mul", step, Range(0, max(rounds, 0)))
                case _ if var in _targets(statement) or (isinstance(statement, ir.While) and step != (0, 0)):
                    return None
            total = result_of("add", total, step)
        return total

    def _loop(self, loop: ir.For | ir.While, entry: State, pinned: State) -> State | None:
        assigned = {target for each in ir.walk(loop.body) for target in _targets(each)} - pinned.keys()
        arriving = entry
        while True:
            head = entry | {var: self._grow((loop, var), arriving[var]) for var in assigned & arriving.keys()} | pinned
            self._loops.append(([], []))
            if isinstance(loop, ir.While):
                self._note(loop, [self._value(loop.condition, head)])
            end = self._block(
                loop.body, self._given(loop.condition, True, head) if isinstance(loop, ir.While) else head
            )
            breaks, repeats = self._loops.pop()
            arriving = _joined(head, end, *repeats) or head
            if all(arriving[var] == head.get(var) for var in assigned & arriving.keys()):
                break
        if isinstance(loop, ir.For):
            return _joined(head, *breaks)
        return _joined(
            None if isinstance(loop.condition, ir.Const) else self._given(loop.condition, False, head), *breaks
        )


def _targets(statement: ir.Stmt) -> tuple[Var, ...]:
    if isinstance(statement, ir.Invoke):
        return statement.targets
    return (
        (statement.target,)
        if isinstance(statement, ir.Assign)
        else (statement.counter,)
        if isinstance(statement, ir.For)
        else ()
    )
