"""The state of one function while it is translated: its variables, its lines, and the order of evaluation."""

from __future__ import annotations

import abc
import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from types import FunctionType

from firmware_ports.generator.names import identifier
from firmware_ports.generator.unit import Function, Unit
from firmware_ports.generator.values import PRIMARY, Code, Effects, Other, Type, Unsupported

INDENT = "    "


@dataclass
class Frame:
    effects: Effects = field(default_factory=Effects)
    first: list[str] = field(default_factory=list)  # assignments to temporaries, which must come first


class Scope(abc.ABC):
    def __init__(self, unit: Unit, function: Function) -> None:
        self.unit, self.function, self.source = unit, function, function.source
        self.names = dict(self.source.c_names)
        self.counters: dict[str, Type] = {}  # of the loops that are open
        self.turns: dict[str, int] = {}  # of those, where it is a constant
        self.temporaries: list[str] = []
        self.stores = Counter[str]()  # by C name
        self.lines: list[str] = []
        self.depth = 1
        self.statement: ast.stmt | None = None
        self.frames = [Frame()]

    @abc.abstractmethod
    def translate(self, node: ast.expr) -> Code: ...

    @abc.abstractmethod
    def write_block(self, statements: list[ast.stmt]) -> None: ...

    @abc.abstractmethod
    def function_for(self, function: FunctionType, arguments: dict[str, Code]) -> Function: ...

    @property
    def effects(self) -> Effects:
        return self.frames[-1].effects

    @contextmanager
    def frame(self) -> Iterator[Frame]:
        """Gathers the effects of what is translated inside."""
        self.frames.append(Frame())
        try:
            yield self.frames[-1]
        finally:
            inner = self.frames.pop()
            self.effects.add(inner.effects)

    def value(self, node: ast.expr) -> Code:
        try:
            with self.frame() as frame:
                code = self.translate(node)
        except Unsupported as refusal:
            refusal.line = refusal.line or node.lineno
            raise
        if frame.first:
            code = Code(f"({', '.join([*frame.first, code.text])})", code.type, PRIMARY, is_narrow=code.is_narrow)
        return replace(code, effects=frame.effects)

    def values(self, nodes: Sequence[ast.expr]) -> list[Code]:
        """Evaluated from left to right, as in Python, wherever the order matters."""
        codes = [self.value(node) for node in nodes]
        for place, code in enumerate(codes):
            if any(code.effects.clashes_with(later.effects) for later in codes[place + 1 :]):
                codes[place] = self.held(code)
        return codes

    def held(self, code: Code) -> Code:
        """The value in a temporary, which is filled before the rest of the present expression."""
        name = self.new_name("held")
        self.temporaries.append(f"{self.unit.declare(code.type, name)};")
        self.frames[-1].first.append(f"{name} = {code.text}")
        return Code(name, code.type)

    def kept(self, code: Code, wanted_name: str) -> Code:
        """The value in a new variable, declared on a line of its own."""
        name = self.new_name(wanted_name)
        self.write_declaration(code.type, name, code.text)
        return Code(name, code.type)

    def new_name(self, wanted: str) -> str:
        name = identifier(wanted, {"raised", *self.names.values(), *self.unit.global_names})
        self.names[f" {name}"] = name
        return name

    def variable(self, name: str) -> Code:
        known = self.counters.get(name) or self.function.types.get(name)
        if known is None:
            raise Unsupported
        self.effects.reads.add(name)
        return Code(self.names[name], known)

    def raised(self) -> str:
        """The flag that stands for an exception. The caller of this method may set it."""
        self.effects.raises = True
        parameters = self.source.signature.parameters
        blocks = [name for name in parameters if self.function.types[name] is Other.BLOCK]
        return f"{self.names[blocks[0]]}->raised" if blocks else "*raised"

    def raised_address(self) -> str:
        return f"&{self.raised()}".removeprefix("&*")

    def write(self, line: str) -> None:
        """A line, after the temporaries that it needs."""
        first, self.frames[-1].first = self.frames[-1].first, []
        self.lines += [INDENT * self.depth + text for text in (*(f"{part};" for part in first), line)]

    def write_declaration(self, value: Type, name: str, first_value: str) -> None:
        self.write(f"{self.unit.declare(value, name)} = {first_value};")
        self.write(f"(void){name};")  # dropped again if anything reads it
        self.stores[name] += 2

    @contextmanager
    def indented(self) -> Iterator[None]:
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1
