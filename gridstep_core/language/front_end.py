"""From a step in Python to the plain form."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numpy as np

from gridstep_core.language import calls, ir, library, unions  # noqa: F401 (the library registers itself)
from gridstep_core.language.frame import Unit
from gridstep_core.language.functions import translation
from gridstep_core.language.members import Members
from gridstep_core.language.refusals import Mistake, NeedsInterpreter, StepRefused, Unsupported, describe_refusal
from gridstep_core.language.statements import Translator
from gridstep_core.language.values import Instance, Row, Value, is_none

_DEEPEST = 10_000
_MOST_WORKING_BYTES = 2 << 20  # they lie on the stack of the loop's thread
_RECORD = ir.Stored(ir.Kind.POINTER, "", ir.Kind.U8, 0)


@contextmanager
def room_to_work() -> Iterator[None]:
    """A long chain of `elif` nests deeply, and a pass makes many objects but no garbage to speak of."""
    collects, limit = gc.isenabled(), sys.getrecursionlimit()
    gc.disable()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
        if collects:
            gc.enable()


def translate(step: Callable[..., Any], subject: Members | np.dtype[Any], verb: str = "compiled") -> ir.Function:
    """`step` takes a block with these members, or one record of this dtype. Members that it finds are added."""
    members = subject if isinstance(subject, Members) else None
    argument: Value = Instance(subject.block, ()) if isinstance(subject, Members) else Row(_RECORD, subject)
    unit = Unit(members, tracks_python_numbers=False)
    with room_to_work():
        while True:
            function, refusals = _one_pass(unit, getattr(step, "py_func", step), argument)
            if not unit.is_stale:
                break
            sources, unit = unit.sources, Unit(members, unit.tracks_python_numbers)
            unit.sources = sources
    if function and not refusals:
        return function
    messages = {
        describe_refusal(refusal.where, str(refusal), verb): None
        for refusal in refusals
        if refusal.where and str(refusal)
    }
    error = StepRefused(*messages)
    has_state = members is not None and not all(member.is_declared for member in members.by_path.values())
    error.is_final = has_state or unit.numba_would_differ or any(isinstance(refusal, Mistake) for refusal in refusals)
    error.differences = function.differences if function else ()
    error.is_understood = all(isinstance(refusal, NeedsInterpreter) for refusal in refusals)
    raise error


def _one_pass(unit: Unit, step: Any, argument: Value) -> tuple[ir.Function | None, list[Unsupported]]:
    code = getattr(step, "__code__", None)
    where = ir.Where(code.co_filename, code.co_firstlineno) if code else ir.Where(repr(step), 0)
    try:
        if not isinstance(step, FunctionType) or step.__code__.co_argcount - len(step.__defaults__ or ()) > 1:
            raise Unsupported("a step must be a plain method, `def step(self)`.")
        source = calls.source_of(unit, step)
        found = translation(
            unit, Translator, source, calls.bound(unit, "step", source.signature, (argument,), {}), True
        )
    except Unsupported as refusal:
        refusal.where = where
        return None, [refusal]
    if returned := next((edge for edge in found.returns if not all(map(is_none, unions.options(edge[1])))), None):
        mistake = Mistake("nothing reads what a step returns; assign the value to an outlet.")
        mistake.where = returned[0]
        return None, [*(each for each in found.refusals if each.where != found.function.where), mistake]
    return found.function, found.refusals or _shared(unit) or _too_large(found.function)


def _shared(unit: Unit) -> list[Unsupported]:
    """After `self.a = self.b`, plain Python has one array where the record has two. A change in place would tell."""
    kept = [each for each in unit.members.by_path.values() if not each.is_declared] if unit.members else []
    mistakes: list[Unsupported] = []
    for where, origins in unit.shared:
        sharing = [member for member in kept if member.memory in origins]
        if len(sharing) > 1 and any(member.is_changed_in_place for member in sharing):
            names = " and ".join(f"'{member.name}'" for member in sharing)
            mistakes.append(Mistake(f"this makes {names} one array, which is also changed in place. Take a `.copy()`."))
            mistakes[-1].where = where
    return mistakes


def _too_large(entry: ir.Function) -> list[Unsupported]:
    statements = (each for function in ir.functions_from(entry) for each in ir.walk(function.body))
    places = {part: each.where for each in statements for part in ir.parts(each) if isinstance(part, ir.Buffer)}
    sizes = {buffer: buffer.size * buffer.element.dtype.itemsize for buffer in places}
    if sum(sizes.values()) <= _MOST_WORKING_BYTES:
        return []
    mistake = Mistake(
        f"the arrays that the step makes take over {_MOST_WORKING_BYTES >> 20} MiB, and this is the largest. "
        "Keep it on self, and fill it in a loop."
    )
    mistake.where = places[max(sizes, key=sizes.__getitem__)]
    return [mistake]
