"""A Python function as its author wrote it: its tree, its comments, and where its variables live."""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import inspect
import io
import linecache
import tokenize
from collections import Counter
from collections.abc import Iterable
from types import FunctionType
from typing import Any

from firmware_ports.generator.names import identifier
from firmware_ports.generator.values import Unsupported
from gridstep_core.block import Block


@functools.lru_cache(maxsize=64)
def _parse(text: str) -> tuple[dict[int, ast.FunctionDef], dict[int, str]]:
    """The functions by their first line, and the comments by their line."""
    functions = {
        min([node.lineno, *(part.lineno for part in node.decorator_list)]): node
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.FunctionDef)
    }
    tokens = tokenize.generate_tokens(io.StringIO(text).readline)
    comments = {token.start[0]: token.string.lstrip("# ") for token in tokens if token.type == tokenize.COMMENT}
    return functions, {line: text for line, text in comments.items() if not text.startswith(("noqa", "type:"))}


def names_in(nodes: Iterable[ast.AST], context: type = ast.expr_context) -> Counter[str]:
    found = (node for root in nodes for node in ast.walk(root) if isinstance(node, ast.Name))
    return Counter(node.id for node in found if isinstance(node.ctx, context))


class Source:
    def __init__(self, function: FunctionType) -> None:
        self.function = function
        self.file = function.__code__.co_filename
        if function is Block.step:
            raise Unsupported("it has no step; add `def step(self) -> None`.")
        linecache.checkcache(self.file)
        functions, self.comments = _parse("".join(linecache.getlines(self.file, function.__globals__)))
        tree = functions.get(function.__code__.co_firstlineno)
        if tree is None or tree.name != function.__code__.co_name:
            raise Unsupported(f"the source of '{function.__name__}' cannot be found. Define it with `def`, in a file.")
        if tree.args.vararg or tree.args.kwarg:
            raise Unsupported(f"'{function.__name__}' takes *arguments. Give each parameter a name.")
        self.tree = tree
        self.docstring = ast.get_docstring(tree)
        self.signature = inspect.signature(function, follow_wrapped=False)
        self.locals = dict.fromkeys([*self.signature.parameters, *names_in(tree.body, ast.Store)])
        self.c_names: dict[str, str] = {}
        for name in self.locals:
            self.c_names[name] = identifier("each" if name == "_" else name, {"raised", *self.c_names.values()})
        self.read_names = names_in(tree.body, ast.Load)
        results = (node.value for node in ast.walk(tree) if isinstance(node, ast.Return) and node.value)
        self.gives_a_value = any(ast.unparse(result) != "None" for result in results)
        self.loop_variables = self._find_loop_variables()
        self.declarations = self._find_declarations()

    def look_up(self, name: str) -> Any:
        """The value of a name that is not local."""
        cells = dict(zip(self.function.__code__.co_freevars, self.function.__closure__ or (), strict=True))
        with contextlib.suppress(KeyError, ValueError):
            return cells[name].cell_contents if name in cells else (vars(builtins) | self.function.__globals__)[name]
        raise Unsupported(f"'{name}' is not defined. Import or define it.")

    def _find_loop_variables(self) -> set[str]:
        """Those that only `for` binds, and that nothing reads outside their loops. C can count with them."""
        uses, inside, rebound = names_in(self.tree.body), Counter[str](), set(self.signature.parameters)
        for loop in ast.walk(self.tree):
            if isinstance(loop, ast.For) and isinstance(loop.target, ast.Name):
                name = loop.target.id
                inside[name] += 1 + names_in(loop.body)[name]
                if name in names_in(loop.body, ast.Store) or not ast.unparse(loop.iter).startswith("range("):
                    rebound.add(name)
        return {name for name in inside if inside[name] == uses[name] and name not in rebound}

    def _find_declarations(self) -> dict[str, ast.stmt]:
        """For each variable that has one, the assignment that comes before all its other uses in one C block."""
        uses, found = names_in(self.tree.body), {}
        blocks = (getattr(node, part, None) for node in ast.walk(self.tree) for part in ("body", "orelse"))
        for block in filter(lambda block: isinstance(block, list), blocks):
            later = Counter[str]()
            for statement in reversed(block or []):
                later += names_in([statement])
                if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
                    for name, count in names_in([statement], ast.Store).items():
                        if later[name] == uses[name] and names_in([statement])[name] == count == 1:
                            found[name] = statement
        return {name: statement for name, statement in found.items() if name not in self.signature.parameters}
