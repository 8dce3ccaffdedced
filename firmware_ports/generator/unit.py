"""What the functions of one C file share: the struct, constants, and file-wide names."""

from __future__ import annotations

import functools
import io
import linecache
import tokenize
from collections.abc import Hashable
from dataclasses import dataclass

from firmware_ports.generator.analysis import Analysis
from firmware_ports.generator.layout import Layout, Precision, initialiser
from firmware_ports.generator.names import LIBRARY_GLOBALS, identifier
from firmware_ports.generator.values import PRIMARY, Code, Kind, literal
from gridstep_core.errors import Problems
from gridstep_core.language import ir
from gridstep_core.language.ranges import Range


@dataclass(frozen=True)
class Line:
    text: str
    where: ir.Where | None = None  # in the author's Python


@dataclass(frozen=True)
class Signature:
    """How to call a function that has been written."""

    name: str
    takes_self: bool
    raises: bool
    result_type: str


class Unit:
    def __init__(self, name: str, layout: Layout, precision: Precision, analysis: Analysis, guards_loops: bool) -> None:
        self.name, self.layout, self.real, self.analysis = name, layout, precision.kind, analysis
        self.guards_loops = guards_loops  # after a raise the step goes on, so a `while` must not trust its condition
        self.problems = Problems()
        self.constants: dict[str, str] = {}
        self.signatures: dict[ir.Function, Signature] = {}
        self.local_names: set[str] = {"self"}
        self.global_names = {*LIBRARY_GLOBALS, f"{name}_step", f"{name}_init"}
        self._names: dict[Hashable, str] = {}

    def kind(self, kind: ir.Kind) -> Kind:
        kinds = {
            ir.Kind.BOOL: Kind.BOOL,
            ir.Kind.UINT: Kind.UINT,
            ir.Kind.SINGLE: Kind.FLOAT,
            ir.Kind.DOUBLE: Kind.DOUBLE,
        }
        return self.real if kind is ir.Kind.REAL else kinds.get(kind, Kind.INT)

    def c_type(self, kind: ir.Kind, span: Range | None = None) -> str:
        if kind > ir.Kind.POINTER:
            return f"{'u' * (kind.dtype.kind == 'u')}int_least{8 * kind.dtype.itemsize}_t"
        return "int32_t" if kind is ir.Kind.INT and span and span.fits(32) else self.kind(kind).c_name

    def global_name(self, key: Hashable, wanted: str) -> str:
        """It differs from every local name, before or after it, so none can hide it."""
        if key not in self._names:
            self._names[key] = identifier(wanted, self.global_names | self.local_names)
            self.global_names.add(self._names[key])
        return self._names[key]

    def constant(self, constant: ir.Const) -> Code:
        """One that has a name keeps it."""
        number = literal(constant.value, self.kind(constant.kind))
        if not constant.name or "INFINITY" in number.text or "NAN" in number.text:
            return number
        name, c_type = self.global_name((constant.name, number.text), constant.name), self.c_type(constant.kind)
        if constant.kind is ir.Kind.INT and number.bits < 64:
            c_type, number = "int32_t", Code(number.text, bits=32)
        self.constants[name] = f"static const {c_type} {name} = {number.text};"
        return Code(name, PRIMARY, number.bits)

    def table(self, table: ir.Table) -> str:
        name = self.global_name(table, table.name or "table")
        if name not in self.constants:
            values = initialiser(table.values, self.kind(table.element))
            self.constants[name] = f"static const {self.c_type(table.element)} {name}[{max(table.size, 1)}] = {values};"
        return name


def comments_of(file: str) -> dict[int, str]:
    """The author's comments, by their line."""
    return _comments("".join(linecache.getlines(file)))


@functools.lru_cache(maxsize=64)
def _comments(text: str) -> dict[int, str]:
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {token.start[0]: token.string.lstrip("# ") for token in tokens if token.type == tokenize.COMMENT}
    return {line: text for line, text in comments.items() if text and not text.startswith(("noqa", "type:"))}
