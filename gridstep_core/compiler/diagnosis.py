"""Explains in a few lines why a step cannot be compiled."""

from __future__ import annotations

import dis
import itertools
import linecache
import re
from types import FunctionType
from typing import Any

import numpy as np

from gridstep_core.compiler.sources import Sources
from gridstep_core.errors import InputError, suggest

_LOCATION = re.compile(r'File "([^"]+)", line (\d+)|(?:at|from) (\S+) \((\d+)\)')
_ALLOCATES = (
    "this creates a list, a string or an array, and a step may not allocate. "
    "Declare the array as a field and fill it in a loop."
)
_SUBSET = "A step may use numbers, its fields, loops, `math` and plain helper functions."

_fingerprints: dict[FunctionType, str] = {}


def _refusal(file: str, line: int, reason: str) -> InputError:
    source = linecache.getline(file, line).strip()
    return InputError(f"{file}:{line}: cannot be compiled: {reason}" + (f"\n    {source}" if source else ""))


def _first_use(sources: Sources, *names: str) -> tuple[str, int]:
    """Where one of the names or opcodes first appears, or else where the step begins."""
    for function in sources.functions:
        for instruction in dis.get_instructions(function):
            found = instruction.argval in names or instruction.opname in names
            if found and instruction.positions and instruction.positions.lineno:
                return function.__code__.co_filename, instruction.positions.lineno
    return sources.entry.__code__.co_filename, sources.entry.__code__.co_firstlineno


def explain_failure(error: Exception, sources: Sources, dtype: np.dtype[Any]) -> InputError:
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    if match := re.search(r"Field '(\w+)' was not found|KeyError: '(\w+)'", f"{type(error).__name__}: {text}"):
        name = match[1] or match[2]
        reason = f"'{name}' is not a declared field. {suggest(name, dtype.names or ())}"
        return _refusal(*_first_use(sources, name), reason)
    if match := re.search(r"NameError: name '(\w+)' is not defined", text):
        return _refusal(*_first_use(sources, match[1]), f"'{match[1]}' is not defined. Import or define it.")
    if "context manager" in text:
        return _refusal(*_first_use(sources, "BEFORE_WITH"), f"`with` is not supported. {_SUBSET}")
    return _refusal(*_locate(text, sources), _reason(text))


def _locate(text: str, sources: Sources) -> tuple[str, int]:
    """Numba names the innermost place first, and may shorten its path."""
    files = {function.__code__.co_filename for function in sources.functions}
    for match in _LOCATION.finditer(text):
        path, line = match[1] or match[3], int(match[2] or match[4])
        for file in files:
            if file.endswith(path.lstrip("./")):
                return file, line
    return _first_use(sources)


def _reason(text: str) -> str:
    if re.search(r"NRT|_allocate|_empty_nd|>>> (empty|zeros|ones|full|array)|reflected list|list\(", text):
        return _ALLOCATES
    if match := re.search(r"Untyped global name '(\w+)'", text):
        return f"'{match[1]}' is a Python object that compiled code cannot use. {_SUBSET}"
    if re.search(r"Cannot cast|setattr|set attribute", text):
        return "this value does not fit its field. Assign numbers, and fill an array element by element."
    calls = [call for call in re.findall(r">>> (.+)", text) if "Record(" not in call]
    noise = ("Failed in", "No implementation", "There are", "- ", "Overload", "With arg", "Rejected", ">>>")
    lines = [line.strip() for line in text.splitlines()]
    causes = [line for line in lines if line and not line.startswith(noise) and "Record(" not in line]
    cause = f"{calls[-1]} is not supported" if calls else [*causes, "unknown cause"][0]
    return f"{cause.partition(' Raised from')[0][:200].rstrip('.')}. {_SUBSET}"


def refuse_unsafe_calls(symbols: list[str], sources: Sources) -> None:
    """Judge by the finished code: whatever needs the interpreter, the heap or hidden state is refused."""
    if any("rnd" in symbol or "random" in symbol for symbol in symbols):
        reason = "these random numbers would differ from run to run. Use a sensor, or draw them in `setup`."
        raise _refusal(*_first_use(sources, "random"), reason)
    if any(symbol.startswith(("Py", "_Py", "numba_gil")) for symbol in symbols):
        reason = "this needs the Python interpreter. Record an outlet instead, or run with --python to debug."
        raise _refusal(*_first_use(sources, "print", "objmode"), reason)
    if any(symbol.startswith("NRT_") for symbol in symbols):
        raise _refusal(*_first_use(sources), _ALLOCATES)


def refuse_changed_constants(sources: Sources) -> None:
    """Numba keeps a function's globals as they first were, and would give the old numbers."""
    for function in sources.functions:
        fingerprint = Sources(function).fingerprint
        if _fingerprints.setdefault(function, fingerprint) != fingerprint:
            reason = "a global that it uses has changed since it was compiled. Make that value a parameter."
            raise _refusal(function.__code__.co_filename, function.__code__.co_firstlineno, reason)


def refuse_returned_values(sources: Sources) -> None:
    """A controller that returns its output would leave its outlets at zero without a word."""
    for before, instruction in itertools.pairwise(dis.get_instructions(sources.entry)):
        value = instruction if instruction.opname == "RETURN_CONST" else before
        may_be_none = value.opname.startswith("CALL") or (value.opname.endswith("_CONST") and value.argval is None)
        if instruction.opname.startswith("RETURN_") and not may_be_none and instruction.positions:
            reason = "nothing reads what a step returns; assign the value to an outlet."
            raise _refusal(sources.entry.__code__.co_filename, instruction.positions.lineno or 0, reason)


def refuse_whole_array_stores(sources: Sources, dtype: np.dtype[Any]) -> None:
    """Numba would copy the bytes without a look at their type or number."""
    arrays = [name for name in dtype.names or () if dtype[name].shape]
    for function in sources.functions:
        for instruction in dis.get_instructions(function):
            if instruction.opname == "STORE_ATTR" and instruction.argval in arrays and instruction.positions:
                reason = f"'{instruction.argval}' is an array; assign its elements, in a loop."
                raise _refusal(function.__code__.co_filename, instruction.positions.lineno or 0, reason)
