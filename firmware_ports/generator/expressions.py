"""Expressions of the plain form as C. Arithmetic has 32 bits wherever that gives the same result as 64."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from firmware_ports.generator.names import identifier
from firmware_ports.generator.unit import Unit
from firmware_ports.generator.values import (
    AND,
    BITS,
    CHOICE,
    COMPARISON,
    OR,
    PRIMARY,
    PRODUCT,
    SUM,
    UNARY,
    Code,
    call,
)
from firmware_ports.generator.values import Kind as CKind
from gridstep_core.language import ir
from gridstep_core.language.ir import Const, Expr, Kind, Op, Var
from gridstep_core.language.ranges import Range, result_of
from gridstep_core.language.refusals import Unsupported

HOST_ONLY = "memory by its address, the bits of a number and the host's C library are only there in a simulation."
_RAISED = "&self->raised"
_SYMBOLS = {
    **{"add": ("+", SUM), "sub": ("-", SUM), "mul": ("*", PRODUCT), "div": ("/", PRODUCT)},
    **{"floordiv": ("/", PRODUCT), "mod": ("%", PRODUCT), "both": ("&&", AND), "either": ("||", OR)},
    **{"shl": ("<<", BITS), "shr": (">>", BITS), "and": ("&", BITS), "or": ("|", BITS), "xor": ("^", BITS)},
    **{
        name: (symbol, COMPARISON)
        for name, symbol in zip(["lt", "le", "gt", "ge", "eq", "ne"], ["<", "<=", ">", ">=", "==", "!="], strict=True)
    },
}
_HELPERS = {"floordiv": "floor_div", "shl": "shift_left", "shr": "shift_right"}


def infix(name: str, a: Code, b: Code) -> Code:
    symbol, binding = _SYMBOLS[name]
    if binding == COMPARISON:
        sides = [f"({side.text})" if side.text.startswith("!") else side.at(SUM) for side in (a, b)]
    elif binding <= BITS:  # a compiler asks for more brackets than C needs
        sides = [
            a.text if a.binding == binding != BITS else a.at(UNARY if binding == BITS else BITS),
            b.at(UNARY if binding == BITS else BITS),
        ]
    else:
        sides = [a.at(binding), b.at(binding + 1)]
    bits = 16 if binding in (COMPARISON, AND, OR) else a.bits if name in ("shl", "shr") else max(a.bits, b.bits)
    return Code(f" {symbol} ".join(sides), binding, bits)


def narrowed(code: Code, span: Range) -> Code:
    return code.cast("int32_t", 32) if code.bits == 64 and span.fits(32) else code


class Expressions:
    """The part of a function's writer that knows its variables."""

    def __init__(self, unit: Unit) -> None:
        self.unit, self.facts = unit, unit.analysis
        self.names: dict[Expr, str] = {}
        self.read: set[Expr] = set()
        self.retired: set[Expr] = set()
        self.calls_what_raises = False

    def name(self, local: Expr, otherwise: str = "part", is_counter: bool = False) -> str:
        """A counter may have the name of one whose loop has ended."""
        if local not in self.names:
            taken = {name for other, name in self.names.items() if not (is_counter and other in self.retired)}
            self.names[local] = identifier(
                getattr(local, "name", "").strip("_") or otherwise, {*self.unit.global_names, *taken, "self"}
            )
            self.unit.local_names.add(self.names[local])
        return self.names[local]

    def is_table(self, pointer: Expr) -> bool:
        return any(isinstance(memory, ir.Table) for memory in self.facts.pointed_into(pointer))

    def spans(self, node: Expr | ir.Stmt) -> Sequence[Range]:
        """The ranges of its operands. Code that never runs has none."""
        return self.facts.operands.get(node) or [Range()] * len(ir.operands(node))

    def code(self, expr: Expr) -> Code:
        match expr:
            case Var():
                self.read.add(expr)
                is_small = self.facts.variables.get(expr, Range()).fits(32)
                return Code(self.name(expr), PRIMARY, 16 if expr.kind is Kind.BOOL else 32 if is_small else 64)
            case Const():
                return self.unit.constant(expr)
            case Op():
                return self._operation(expr)
            case ir.Load():
                self.read.add(expr.pointer)
                place = self.place(expr.pointer, expr.offset, self.spans(expr)[1])
                if expr.element > Kind.POINTER:
                    return place.cast("int64_t") if expr.element is Kind.U32 else place.cast("int32_t", 32)
                return Code(place.text, PRIMARY, 16 if expr.kind is Kind.BOOL else 64)
            case ir.Call():
                return self.call(expr.function, expr.args)
            case ir.Table():
                return Code(self.unit.table(expr))
            case ir.Buffer():
                self.read.add(expr)
                return Code(self.name(expr, "array"))
        assert isinstance(expr, ir.Stored)
        member = self.unit.layout.members[expr.name]
        whole = Code(f"self->{member.name}")
        return (
            whole
            if len(member.shape) == 1
            else whole.cast(f"{member.kind.c_name} *")
            if member.shape
            else Code(f"&{whole.text}", UNARY)
        )

    def call(self, function: ir.Function, arguments: Sequence[Expr]) -> Code:
        signature = self.unit.signatures[function]
        self.calls_what_raises |= signature.raises
        bits = {"bool": 16, "int32_t": 32}.get(signature.result_type, 64)
        return call(signature.name, *["self"] * signature.takes_self, *map(self.code, arguments), bits=bits)

    def place(self, pointer: Expr, offset: Expr, span: Range) -> Code:
        """An element, as something to read or to assign."""
        if isinstance(pointer, ir.Stored):
            member = self.unit.layout.members[pointer.name]
            if (indices := self._indices(offset, span, member.shape) if len(member.shape) != 1 else None) is not None:
                return Code(f"self->{member.name}{''.join(f'[{index.text}]' for index in indices)}")
        index = self.code(offset)
        base = Code(self.name(pointer, "array")) if isinstance(pointer, ir.Buffer) else self.code(pointer)
        return Code(f"{base.at(PRIMARY)}[{index.cast('int32_t').text if offset.kind is Kind.BOOL else index.text}]")

    def _terms(self, expr: Expr, span: Range) -> Iterator[tuple[Expr, Range]]:
        if isinstance(expr, Op) and expr.name == "add":
            for pair in zip(expr.args, self.spans(expr), strict=True):
                yield from self._terms(*pair)
        else:
            yield expr, span

    def _indices(self, offset: Expr, span: Range, shape: tuple[int, ...]) -> list[Code] | None:
        """An index for each axis, if each is known to stay within its own."""
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        found: dict[int, tuple[Expr, Range]] = {}
        constant = 0
        for term, reach in self._terms(offset, span):
            factor = 1
            if isinstance(term, Op) and term.name == "mul" and isinstance(term.args[1], Const):
                factor, reach, term = term.args[1].value, self.spans(term)[0], term.args[0]
            if isinstance(term, Const):
                constant += term.value * factor
            elif factor in strides and strides.index(factor) not in found:
                found[strides.index(factor)] = term, reach
            else:
                return None
        indices = []
        for axis, (size, stride) in enumerate(zip(shape, strides, strict=True)):
            shift, constant = divmod(constant, max(stride, 1))
            term, reach = found.get(axis, (Const(Kind.INT, 0), Range(0, 0)))
            if not result_of("add", reach, Range(shift, shift)).within(0, size - 1):
                return None
            index, number = self.code(term), Code(str(shift))
            indices.append(number if axis not in found else infix("add", index, number) if shift else index)
        return indices

    def _operation(self, op: Op) -> Code:
        name, kind, spans = op.name, op.args[0].kind, self.spans(op)
        if name in ("bits", "pointer", "address"):
            raise Unsupported(HOST_ONLY)
        if name in ("index", "wrap") and spans[0].within(0, spans[1].low - 1 if name == "index" else 2**63):
            return narrowed(self.code(op.args[0]), Range(0, 0))
        codes = [self.code(arg) for arg in op.args]
        a, b, ending = codes[0], codes[-1], self.unit.kind(kind).suffix
        match name:
            case "index":
                return call("gs_index32" if spans[0].fits(32) else "gs_index", a, b, _RAISED, bits=32)
            case "wrap":
                return call("gs_wrap", narrowed(a, Range(0, 0)), b, bits=32)
            case "select":
                return Code(f"{a.at(OR)} ? {codes[1].at(OR)} : {b.at(CHOICE)}", CHOICE, max(codes[1].bits, b.bits))
            case "require":
                return Code(f"(gs_require({a.text}, {_RAISED}), {b.text})", PRIMARY, b.bits)
            case "offset":
                return infix("add", a, b)
            case "cast":
                return self._cast(op, a, spans[0])
            case "whole":
                return call(f"gs_checked_int{ending}", a, _RAISED) if op.detail else call(f"gs_int{ending}", a)
            case "narrow":
                size, is_signed = 8 * op.detail.dtype.itemsize, op.detail.dtype.kind == "i"
                return call("gs_low_bits_signed" if is_signed else "gs_low_bits", a, str(size))
            case "math":
                return call(op.detail + ending, *codes)
            case "isnan" | "isinf" | "isfinite":
                return Code(f"{call(name, a).text} != 0", COMPARISON, 16)
            case "not":
                return Code(f"!{a.at(UNARY)}", UNARY, 16)
        if kind is Kind.INT:
            return self._of_integers(op, codes, spans)
        if name in ("min", "max"):
            return call(
                f"gs_{name}{ending if kind.is_real else '_uint' if kind is Kind.UINT else '_int32'}", a, b, bits=a.bits
            )
        if (
            kind is Kind.UINT
            and name in ("floordiv", "mod", "shl", "shr")
            and (not (isinstance(op.args[1], Const) and 0 < op.args[1].value < 64))
        ):
            return call(f"gs_{_HELPERS.get(name, name)}_uint", a, b)
        return (
            call(f"fabs{ending}", a) if name == "abs" else infix(name, a, b) if name in _SYMBOLS else _prefix(name, a)
        )

    def _cast(self, op: Op, value: Code, span: Range) -> Code:
        given, wanted = self.unit.kind(op.args[0].kind), self.unit.kind(op.kind)
        if given is wanted or (given is CKind.BOOL and wanted is CKind.INT and value.binding == PRIMARY):
            return value
        if given is CKind.BOOL and wanted is CKind.INT:
            return value.cast("int32_t", 32)
        if given is CKind.INT and wanted is CKind.FLOAT and not span.fits(32):
            return call("gs_float", value)
        return (narrowed(value, span) if given is CKind.INT and wanted.is_real else value).cast(wanted.c_name)

    def _of_integers(self, op: Op, codes: list[Code], spans: Sequence[Range]) -> Code:
        name, result, second = op.name, self.facts.results.get(op, Range()), op.args[-1]
        is_small = all(span.fits(32) for span in (*spans, result))
        codes = [narrowed(code, span) for code, span in zip(codes, spans, strict=True)] if is_small else codes
        a, b = codes[0], codes[-1]
        if op.kind is Kind.BOOL:
            return infix(name, a, b)
        is_plain = name not in ("min", "max", "abs")
        if name in ("floordiv", "mod") and (spans[0].low < 0 or spans[1].low <= 0):
            if is_plain := isinstance(second, Const) and second.value > 0 and second.value.bit_count() == 1:
                name, number = (
                    ("shr", spans[1].low.bit_length() - 1) if name == "floordiv" else ("and", spans[1].low - 1)
                )
                b = self.unit.constant(Const(Kind.INT, number))
        elif name in ("shl", "shr"):
            is_plain = spans[1].within(0, 31 if is_small else 63) and (name == "shr" or result.low >= 0)
            is_small &= is_plain
        if not is_plain:
            return call(f"gs_{_HELPERS.get(name, name)}_int{'32' * is_small}", *codes, bits=32 if is_small else 64)
        needed = 64 if not is_small else 16 if result.fits(16) and name not in ("shl", "shr") else 32
        if (a.bits if name in ("shl", "shr") else max(a.bits, b.bits)) < needed or (
            name in ("neg", "invert", "mul") and a.bits == 16 and not isinstance(op.args[0], Const)
        ):
            a = a.cast(f"int{max(needed, 32)}_t", max(needed, 32))
        return infix(name, a, b) if name in _SYMBOLS else _prefix(name, a)


def _prefix(name: str, operand: Code) -> Code:
    text = f"({operand.text})" if operand.text.startswith("-") else operand.at(UNARY)
    return Code(("-" if name == "neg" else "~") + text, UNARY, operand.bits)
