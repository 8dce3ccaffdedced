"""From a Python function to a C function."""

from __future__ import annotations

import ast
import linecache
import re
import textwrap
from collections import Counter
from types import FunctionType

from firmware_ports.generator import assignments, expressions, loops, operators
from firmware_ports.generator.names import LINE_WIDTH, comment, words_of
from firmware_ports.generator.scope import INDENT, Scope
from firmware_ports.generator.source import Source
from firmware_ports.generator.unit import RESULT, Function, Unit
from firmware_ports.generator.values import (
    Code,
    Effects,
    Number,
    Other,
    Tuple,
    Type,
    Unsupported,
    literal,
    signature_of,
)


def function_for(unit: Unit, python_function: FunctionType, arguments: dict[str, Code]) -> Function:
    """The function for these types of argument, translated once in each pass."""
    if python_function not in unit.sources:
        unit.sources[python_function] = Source(python_function)
    if any(other.is_open and other.source.function is python_function for other in unit.functions.values()):
        raise Unsupported("recursion is not supported: the stack must have a known size. Use a loop.")
    key = (python_function, *(signature_of(value.type) for value in arguments.values()))
    function = unit.functions.setdefault(key, Function(unit.sources[python_function], ""))
    for name, value in arguments.items():
        unit.declare(value.type, name)
        unit.widen(function.types, name, value.type)
    if function.written_in_pass != unit.passes:
        name = python_function.__name__
        is_method = getattr(unit.owner, name, None) is python_function
        function.name = unit.global_name(key, f"{unit.name}_{name}" if is_method and name != "step" else name)
        function.has_block = any(value.type is Other.BLOCK for value in arguments.values())
        function.written_in_pass, function.is_open = unit.passes, True
        try:
            unit.definitions[function.name] = _Writer(unit, function).definition()
        finally:
            function.is_open = False
    return function


def _always_leaves(statements: list[ast.stmt]) -> bool:
    last = statements[-1] if statements else None
    if isinstance(last, ast.If):
        return _always_leaves(last.body) and _always_leaves(last.orelse)
    if isinstance(last, ast.While) and isinstance(last.test, ast.Constant) and last.test.value:
        return not any(isinstance(node, ast.Break) for node in ast.walk(last))
    return isinstance(last, ast.Return | ast.Raise)


def _wrapped(line: str) -> str:
    if len(line) <= LINE_WIDTH or "/*" in line:
        return line
    indent = line[: len(line) - len(line.lstrip())] + 2 * INDENT
    return textwrap.fill(line, LINE_WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


class _Writer(Scope):
    commented_to = 0  # the last line whose comment is written

    def translate(self, node: ast.expr) -> Code:
        return expressions.translate(self, node)

    def function_for(self, function: FunctionType, arguments: dict[str, Code]) -> Function:
        return function_for(self.unit, function, arguments)

    def definition(self) -> str:
        tree, types = self.source.tree, self.function.types
        self.commented_to = tree.body[0].end_lineno or 0 if self.source.docstring else tree.lineno
        if not self.source.gives_a_value:
            types[RESULT] = Other.NOTHING
        self.write_block(tree.body)
        if types.get(RESULT, Other.NOTHING) is not Other.NOTHING:
            if not _always_leaves(tree.body):
                self._refuse(tree.lineno, f"'{tree.name}' can end without a value. End it with `return`.")
            elif isinstance(tree.body[-1], ast.While):
                self._write_leaving()
        on_fields = ({name for name in names if name[0] == "."} for names in (self.effects.reads, self.effects.writes))
        self.function.effects = Effects(next(on_fields), next(on_fields), self.effects.raises)
        documentation = [comment(self.source.docstring)] if self.source.docstring else []
        return "\n".join([*documentation, _wrapped(self._head()), "{", *map(_wrapped, self._body()), "}"])

    def _head(self) -> str:
        types = self.function.types
        parameters = [self.unit.declare(types[name], self.names[name]) for name in self.source.signature.parameters]
        if self.effects.raises and not self.function.has_block:
            parameters.append("bool *raised")
        head = f"{self.function.name}({', '.join(parameters) or 'void'})"
        result = types.get(RESULT, Other.NOTHING)
        return f"static void {head}" if result is Other.NOTHING else f"static {self.unit.declare(result, head)}"

    def _body(self) -> list[str]:
        """With the variables that no one assignment declares, and `(void)` for all that nothing reads."""
        source, body, self.lines = self.source, self.lines, []
        for name in source.locals:
            if name in source.signature.parameters:
                self.write(f"(void){self.names[name]};")
                self.stores[self.names[name]] += 1
            elif name not in source.declarations and self.function.types.get(name, Other.NOTHING) is not Other.NOTHING:
                held = self.function.types[name]
                self.write_declaration(held, self.names[name], self._blank(held))
        if self.effects.raises and not self.function.has_block and "raised" not in words_of("\n".join(body)):
            self.write("(void)raised;")
        lines = [*self.lines, *(INDENT + line for line in self.temporaries), *body]
        uses = Counter(words_of("\n".join(lines)))
        needless = {f"(void){name};" for name, stores in self.stores.items() if uses[name] > stores}
        return [line for line in lines if line.strip() not in needless]

    def _blank(self, value: Type) -> str:
        """A value for where Python has none. It lies in the range that index checks rely on."""
        if isinstance(value, Number):
            return literal(min(max(0, value.range.low), value.range.high), value.kind).text
        if isinstance(value, Tuple):
            return f"({self.unit.tuple_name(value)}){{{', '.join(map(self._blank, value.items))}}}"
        return "0"

    def _refuse(self, line: int, reason: str) -> None:
        problems = self.unit.problems if reason else self.unit.follow_ups
        shown = linecache.getline(self.source.file, line).strip()
        reason = reason or "this uses a variable before it has a value."
        problems.add(f"{self.source.file}:{line}", f"cannot be translated to C: {reason}\n    {shown}")

    def write_block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._write_comments(statement)
            self.statement = statement
            try:
                self._write_statement(statement)
            except Unsupported as refusal:
                self._refuse(refusal.line or statement.lineno, str(refusal))

    def _write_comments(self, statement: ast.stmt) -> None:
        last = statement.lineno if hasattr(statement, "body") else statement.end_lineno or 0
        for line in range(self.commented_to + 1, last + 1):
            if line in self.source.comments:
                self.lines.append(comment(self.source.comments[line], INDENT * self.depth))
            elif self.lines and self.lines[-1] and not linecache.getline(self.source.file, line).strip():
                self.lines.append("")
        self.commented_to = max(self.commented_to, last)

    def _write_statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Pass() | ast.Expr(value=ast.Constant()) | ast.AnnAssign(value=None):
                pass
            case ast.Assign():
                assignments.assign_statement(self, node.targets, node.value)
            case ast.AnnAssign(value=ast.expr() as value):
                assignments.assign_statement(self, [node.target], value)
            case ast.AugAssign():
                assignments.augment(self, node)
            case ast.Expr():
                code = self.value(node.value)
                self.write(f"{code.text};" if code.type is Other.NOTHING else f"(void)({code.text});")
            case ast.If():
                self._write_if(node, "if")
            case ast.For() | ast.While():
                loops.write_loop(self, node)
            case ast.Break() | ast.Continue():
                self.write(f"{ast.unparse(node)};")
            case ast.Return():
                self._write_return(self.value(node.value) if node.value else Code("", Other.NOTHING))
            case ast.Raise():
                self.write(f"{self.raised()} = true;")
                self._write_leaving()
            case ast.Assert():
                self.write(f"if ({operators.negated(expressions.condition(self, node.test)).text}) {{")
                with self.indented():
                    self._write_statement(ast.Raise())
                self.write("}")
            case _:
                raise Unsupported(f"`{re.split(r'[ :]', ast.unparse(node))[0]}` is not supported in a step.")

    def _write_if(self, node: ast.If, opening: str) -> None:
        try:
            self.write(f"{opening} ({expressions.condition(self, node.test).text}) {{")
        except Unsupported as refusal:  # the branches may hold more mistakes
            self._refuse(refusal.line or node.lineno, str(refusal))
        with self.indented():
            self.write_block(node.body)
        if len(node.orelse) == 1 and isinstance(node.orelse[0], ast.If):
            self._write_if(node.orelse[0], "} else if")
            return
        if node.orelse:
            self.write("} else {")
            with self.indented():
                self.write_block(node.orelse)
        self.write("}")

    def _write_return(self, value: Code) -> None:
        result = self.unit.widen(self.function.types, RESULT, value.type)
        if result is Other.NOTHING:
            self.write(f"{value.text}; return;".lstrip("; "))
        elif not _holds_only_numbers(result):
            raise Unsupported("a function can return numbers and tuples of them, but no array.")
        else:
            self.write(f"return {self.unit.convert(value, result).text};")

    def _write_leaving(self) -> None:
        result = self.function.types.get(RESULT, Other.NOTHING)
        self.write("return;" if result is Other.NOTHING else f"return {self._blank(result)};")


def _holds_only_numbers(value: Type) -> bool:
    return all(map(_holds_only_numbers, value.items)) if isinstance(value, Tuple) else isinstance(value, Number)
