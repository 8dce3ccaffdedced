"""Compiles a function of one record to machine code, and keeps the code in the user's cache directory.

The front end in `gridstep_core.language` gives the plain form, and LLVM compiles that. Numba takes the few steps
that are outside the language but that it can run, in simulation only.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridstep_core.compiler import cache, machine
from gridstep_core.compiler.machine import MachineCode
from gridstep_core.compiler.sources import Sources
from gridstep_core.errors import InputError
from gridstep_core.foreign_block import ForeignBlock
from gridstep_core.language.refusals import StepRefused, describe_line
from gridstep_core.memory import call_kernel

if TYPE_CHECKING:
    from gridstep_core.compiler.llvm_text import Module
    from gridstep_core.language.members import Members
    from gridstep_core.record import Record

_loaded: dict[str, MachineCode] = {}
_agreeing: set[str] = set()  # the keys of steps that compiling has shown to need no warning
_YES = b"yes"
_HUGE = " As it stands, a negative result becomes a huge number, because Numba compiles this step."


def jit_is_disabled() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


@dataclass(frozen=True)
class _Job:
    sources: Sources
    dtype: np.dtype[Any]
    members: Members | None = None

    def module(self) -> Module:
        from gridstep_core.compiler.llvm_text import Module  # a warm start needs neither
        from gridstep_core.language.front_end import room_to_work, translate

        with room_to_work():
            function = translate(self.sources.entry, self.members or self.dtype)
            if not function.differences:
                _agreeing.add(self._key())
            return Module(function, self.dtype)

    def warnings(self) -> list[str]:
        """Only their absence is cached, because the key does not change when a line moves."""
        if cache.read(self._key("agrees")) == _YES:
            return []
        from gridstep_core.language.front_end import translate

        try:
            subject, is_numbas = self.members or self.dtype, False
            found = [] if self._key() in _agreeing else translate(self.sources.entry, subject).differences
        except StepRefused as refusal:
            found, is_numbas = list(refusal.differences), not refusal.is_final
        if not found:
            with cache.claimed(self._key("agrees")):
                cache.write(self._key("agrees"), _YES)
        remarks = {(each.where, each.reason): "" for each in sorted(found)}
        remarks |= {(each.where, each.reason): _HUGE for each in found if is_numbas and each.is_below_unsigned}
        return [describe_line(where, reason + more) for (where, reason), more in remarks.items()]

    def _key(self, subject: str = "") -> str:
        sizes = [member.constant for member in self.members.by_path.values()] if self.members else []
        return cache.key(f"{subject}{self.sources.fingerprint}{sizes}", self.dtype)

    def object_code(self) -> bytes:
        try:
            return machine.emit(self.module().text, machine.ENTRY)[0]
        except StepRefused as refusal:
            if refusal.is_final:
                raise
            from gridstep_core.compiler.numba_fallback import build_object_code  # imports Numba, which is slow

            if (object_code := build_object_code(self.sources, self.dtype)) is None:
                raise
            return object_code

    def load(self, on_compile: Callable[[], None] | None = None) -> MachineCode:
        key = self._key()
        if key not in _loaded:
            object_code = cache.read(key)
            if object_code is None:
                if on_compile:
                    on_compile()
                with cache.claimed(key):
                    if (object_code := cache.read(key)) is None:
                        cache.write(key, object_code := self.object_code())
            _loaded[key] = MachineCode(object_code)
        return _loaded[key]


def compile_kernel(
    function: Callable[[Any], None], dtype: np.dtype[Any], on_compile: Callable[[], None] | None = None
) -> int:
    """The address of `void kernel(record *)`.

    The record needs an int field `fault`, which becomes `RAISED` when the function raises.
    """
    return _Job(Sources(function), dtype).load(on_compile).address


def _step_job(record: Record) -> _Job:
    owner = type(record.block)
    if owner.step.__qualname__ == "Block.step":
        raise InputError(f"{owner.__name__} has no step; add `def step(self) -> None`.")
    return _Job(record.sources, record.dtype, record.members)


def compile_step(record: Record, on_compile: Callable[[], None] | None = None) -> int:
    if isinstance(record.block, ForeignBlock):
        return record.block.kernel_address()
    return _step_job(record).load(on_compile).address


def step_warnings(record: Record) -> list[str]:
    """One for each line of a step at which plain Python can give another value than the compiled step."""
    if isinstance(record.block, ForeignBlock) or record.refusal or type(record.block).step.__qualname__ == "Block.step":
        return []
    return _step_job(record).warnings()


def describe_raise(record: Record) -> str | None:
    """Where and why the block's compiled step last raised, such as "pi.py:12: an index lies outside its array."."""
    job = None if isinstance(record.block, ForeignBlock) else _step_job(record)
    line_site, reason_site = job.load().raised_at if job else (0, 0)
    if not job or not line_site:
        return None
    try:
        sites = job.module().sites
    except StepRefused:  # the file has been edited since
        return None
    return f"{sites[line_site][0].file}:{sites[line_site][0].line}: {sites[reason_site][1]}"


def run_step(record: Record) -> Callable[[], None]:
    """A callable that runs one compiled step of a block, outside any loop."""
    address = compile_step(record)
    return lambda: call_kernel(address, record.address)
