"""Evaluates the little MATLAB that a MATPOWER case holds. Any other statement is refused by its line."""

from __future__ import annotations

import ast
import enum
import operator
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gridstep_core.errors import InputError, located

# What each of MATPOWER's index functions returns, in order.
_INDEX_FUNCTIONS = {
    "idx_bus": (1, 2, 3, 4, *range(1, 18)),
    "idx_brch": (*range(1, 12), *range(14, 20), 12, 13, 20, 21),
    "idx_gen": (*range(1, 11), *range(22, 26), *range(11, 22)),
    "idx_cost": (1, 2, *range(1, 6)),
}
_CONSTANTS = {
    "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN": "idx_bus",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS": "idx_brch",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN": "idx_gen",
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
_OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_TOKEN = re.compile(r"""(?<![\w\])'])'[^'\n]*'|"[^"\n]*"|[%#].*|\.\.\..*\n|[\[\]{}()]|[;,\n]""")
_COMMENT_FENCE = re.compile(r"^[ \t]*[%#]([{}])[ \t]*$", re.MULTILINE)  # Octave also takes #
_REFUSAL = "this statement may change the case, and Gridstep cannot follow it. Save the case with savecase."
_LONGEST_EXPRESSION = 500
_KEYWORD = re.compile(r"(if|elseif|else|for|while|switch|try|end|endif|endfor|endwhile)\b")
_UNREADABLE = (SyntaxError, LookupError, TypeError, ValueError, ArithmeticError)
_COMPARISONS = {ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.Gt: np.greater}
_COMPARISONS |= {ast.LtE: np.less_equal, ast.GtE: np.greater_equal}


class _Branch(enum.Enum):
    """The state of an `if` block."""

    RUNNING = enum.auto()
    WAITING = enum.auto()  # no condition has held so far
    DONE = enum.auto()


class Script:
    """An evaluated case. `fields` holds the members of its structure, and `row_lines` each matrix row's line."""

    def __init__(self, text: str) -> None:
        self.fields: dict[str, Any] = {}
        self.row_lines: dict[str, list[int]] = {}
        self.substructures: set[str] = set()  # members that are structures themselves; they are not read
        self._structure = "mpc"
        self._names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf}
        self._names |= {"true": 1.0, "false": 0.0}
        for line, statement in self._reached(_statements(_without_block_comments(text))):
            if statement == "return" or (self.fields and re.match(r"function\b", statement)):
                break  # MATLAB would not get to the rest either
            if literal := re.fullmatch(rf"{self._structure}\.(\w+)\s*=\s*\[([^\[\]]*)\]", statement):
                self.fields[literal[1]], self.row_lines[literal[1]] = self._matrix(literal[2], line)
                continue
            with located(f"line {line}"):
                self._execute(statement.replace("\f", " "))

    def _reached(self, statements: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        """The statements that run: of each `if`, those in the first branch whose condition holds."""
        blocks: list[tuple[int, _Branch]] = []  # those that are open, each with its first line
        for line, statement in statements:
            keyword = _KEYWORD.match(statement)
            word, rest = (keyword[1], statement[keyword.end() :].strip()) if keyword else ("", statement)
            is_running = not blocks or blocks[-1][1] is _Branch.RUNNING
            if word == "if" or (word in ("for", "while", "switch", "try") and not is_running):
                blocks.append((line, self._branch(line, statement, rest) if is_running else _Branch.DONE))
            elif blocks and word in ("else", "elseif"):
                if word == "else" and rest:
                    raise InputError(f"line {line}: put what follows `else` on a line of its own.")
                is_open = blocks[-1][1] is _Branch.WAITING
                blocks[-1] = blocks[-1][0], self._branch(line, statement, rest or "1") if is_open else _Branch.DONE
            elif blocks and word.startswith("end"):
                blocks.pop()
            elif is_running:
                yield line, statement
        if blocks:
            raise InputError(f"line {blocks[0][0]}: this `if` has no `end`; the file may be cut short.")

    def _branch(self, line: int, statement: str, condition: str) -> _Branch:
        try:
            with np.errstate(all="ignore"):
                (value,) = np.ravel(self._evaluate(_parse(condition.replace("~=", "!=").replace("\f", " "))))
        except _UNREADABLE:
            raise InputError(f"line {line}: `{' '.join(statement.split())[:60]}`: {_REFUSAL}") from None
        return _Branch.RUNNING if value else _Branch.WAITING

    def _execute(self, statement: str) -> None:
        if function := re.fullmatch(r"function\s+\[?(\w+)\]?\s*=\s*[\w.-]+\s*(\(\s*\))?", statement):
            self._structure = function[1]
        elif statement == "define_constants":
            for names, source in _CONSTANTS.items():
                self._names |= zip(names.split(), _INDEX_FUNCTIONS[source], strict=False)
        elif (index := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(\w+)", statement)) and index[2] in _INDEX_FUNCTIONS:
            self._names |= zip(re.findall(r"[\w~]+", index[1]), _INDEX_FUNCTIONS[index[2]], strict=False)
        elif text := re.fullmatch(rf"{self._structure}\.(\w+)\s*=\s*(['\"{{].*['\"}}])", statement, re.DOTALL):
            self.fields[text[1]] = text[2][1:-1]
        elif (nested := re.match(rf"{self._structure}\.(\w+)(?:\.\w+)+\s*=", statement)) and nested[
            1
        ] not in self.fields:
            self.substructures.add(nested[1])  # such as mpc.reserves, which cannot change the network
        elif statement not in ("end", "endfunction"):
            target, _, expression = statement.partition("=")
            try:
                with np.errstate(all="ignore"):
                    self._assign(_parse(target), self._evaluate(_parse(expression)))
            except _UNREADABLE:
                raise InputError(f"`{' '.join(statement.split())[:60]}`: {_REFUSAL}") from None

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name) and target.id != self._structure:
            self._names[target.id] = value
        elif isinstance(target, ast.Call):
            matrix, cells = self.fields[self._member(target.func)], self._cells(target)
            if np.size(value) != 1 and np.squeeze(value).shape != np.squeeze(matrix[cells]).shape:
                raise ValueError  # NumPy would repeat it
            matrix[cells] = np.reshape(value, matrix[cells].shape) if np.size(value) != 1 else value
        else:
            self.fields[self._member(target)] = value

    def _member(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id == self._structure:
            return node.attr
        raise ValueError

    def _cells(self, call: ast.Call) -> Any:
        chosen = []
        for argument, size in zip(call.args, np.shape(self.fields[self._member(call.func)]), strict=True):
            places = self._places(argument, size)
            if np.any(places < 1) or np.any(places > size) or np.any(places % 1):
                raise ValueError
            chosen.append(places.astype(int) - 1)
        return np.ix_(*chosen)

    def _places(self, node: ast.expr, size: int) -> Any:
        if isinstance(node, ast.Constant) and node.value is Ellipsis:
            return np.arange(1, size + 1)
        if isinstance(node, ast.Name) and node.id == "end":
            return np.array([size])
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            (first,), (last,) = self._places(node.left, size), self._places(node.right, size)
            return np.arange(max(first, 0), min(last, size + 1) + 1)
        return np.array(
            [self._evaluate(part) for part in (node.elts if isinstance(node, ast.List) else [node])]
        ).ravel()

    def _evaluate(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return np.float64(float(node.value))  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self._names[node.id]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self._evaluate(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return np.logical_not(self._evaluate(node.operand)) * 1.0
        if isinstance(node, ast.Compare):
            (comparison,), (other,) = node.ops, node.comparators
            return _COMPARISONS[type(comparison)](self._evaluate(node.left), self._evaluate(other)) * 1.0
        if isinstance(node, ast.BinOp):
            left, right = self._evaluate(node.left), self._evaluate(node.right)
            if isinstance(node.op, ast.Pow) and np.size(left) == np.size(right) == 1:
                return np.float64(np.ravel(left)[0]) ** right
            if np.size(right) > 1 and (isinstance(node.op, ast.Div) or np.size(left) > 1):
                raise ValueError  # a matrix product or quotient
            return _OPERATORS[type(node.op)](left, right)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            (argument,) = node.args
            return _FUNCTIONS[node.func.id](self._evaluate(argument))
        if isinstance(node, ast.Call):
            return self.fields[self._member(node.func)][self._cells(node)]
        return np.array(self.fields[self._member(node)], float)

    def _matrix(self, body: str, first_line: int) -> tuple[Any, list[int]]:
        rows, lines, line = [], [], first_line
        for text in body.split("\n"):
            for row in text.split(";"):
                if cells := row.replace(",", " ").split():
                    rows.append([self._cell(cell, line) for cell in cells])
                    lines.append(line)
                    if len(cells) != len(rows[0]):
                        raise InputError(f"line {line}: this row has {len(cells)} values, the first {len(rows[0])}.")
            line += 1 + text.count("\f")
        return np.array(rows, float), lines

    def _cell(self, cell: str, line: int) -> float:
        try:
            return float(cell)
        except ValueError:
            try:
                with np.errstate(all="ignore"):
                    return float(self._evaluate(_parse(cell)))
            except _UNREADABLE:
                raise InputError(
                    f"line {line}: '{cell[:40]}' is not a number. Write its value, or save the case with savecase."
                ) from None


def _parse(expression: str) -> ast.expr:
    """The expression as a Python syntax tree, which is never run."""
    if len(expression) > _LONGEST_EXPRESSION or re.search(r"\^[\s+-]*+[^*/+-]*\^|\*\*", expression):
        raise ValueError  # the two languages group a chain of powers differently
    text = re.sub(r"\[([\w\s,]*)\]", lambda match: f"[{','.join(match[1].replace(',', ' ').split())}]", expression)
    text = re.sub(r"(?<=[(,])\s*(\w+)\s*:\s*(\w+)\s*(?=[,)])", r"\1@\2", text)  # a range
    text = re.sub(r"\.([*/^])", r"\1", text).replace("^", "**").replace(":", "...")
    with warnings.catch_warnings(action="error"):  # Python only warns of "1if"
        return ast.parse(text.strip(), mode="eval").body


def _without_block_comments(text: str) -> str:
    """Such comments may hold others. Lines keep their numbers."""
    kept: list[str] = []
    depth = position = 0
    for fence in _COMMENT_FENCE.finditer(text):
        if fence[1] == "{":
            if not depth:
                kept.append(text[position : fence.start()])
                position = fence.start()
            depth += 1
        elif depth and not (depth := depth - 1):
            kept.append("\n" * text.count("\n", position, fence.end()))
            position = fence.end()
    if depth and any(_statements(text[position:])):
        line = text.count("\n", 0, position) + 1
        raise InputError(f"line {line}: a block comment opens here and never closes; end it with %}}, or remove this.")
    return "".join(kept) + text[position:]


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """The statements without comments, each with its first line. A form feed stands for a continued line."""
    parts: list[str] = []
    depth = position = 0
    line = first_line = 1
    for match in _TOKEN.finditer(text + "\n"):
        token = match[0]
        parts.append(text[position : match.start()])
        position, line = match.end(), line + token.endswith("\n")
        depth += (token in "[{(") - (token in "]})")
        if depth <= 0 and token in ";,\n":
            if statement := "".join(parts).strip():
                yield first_line, statement
            parts, first_line = [], line
        elif token[0] not in "%#":
            parts.append("\f" if token.startswith("...") else token)
    if depth > 0:
        raise InputError(f"line {first_line}: a bracket opens here and never closes; the file may be cut short.")
