"""The kinds of block: Gridstep's own, and those in a user's Python file."""

from __future__ import annotations

import importlib
import itertools
import pkgutil
import sys
import types
from pathlib import Path

from gridstep.shadowing import ROOT
from gridstep_core.block import Block
from gridstep_core.errors import InputError, located, suggest
from gridstep_core.tracebacks import describe_exception


def _shipped_kinds() -> dict[str, str]:
    """Each package under `plant` and `controller` lists its blocks in `KINDS`, as {kind: "module:Class"}.

    They are listed by name, so that a run imports only the blocks that it uses.
    """
    kinds: dict[str, str] = {}
    for floor in ("plant", "controller"):
        for package in pkgutil.iter_modules([str(ROOT / floor)], f"{floor}."):
            listed = getattr(importlib.import_module(package.name), "KINDS", {}) if package.ispkg else {}
            kinds |= {kind: f"{package.name}.{place}" for kind, place in listed.items()}
    return kinds


SHIPPED_KINDS = _shipped_kinds()
_package_numbers = itertools.count()


def shipped_block(kind: str) -> type[Block]:
    if kind not in SHIPPED_KINDS:
        raise InputError(
            f"there is no block of kind '{kind}'. {suggest(kind, SHIPPED_KINDS)} "
            'For a block of your own, add file = "NAME.py".'
        )
    module, _, name = SHIPPED_KINDS[kind].partition(":")
    block_class: type[Block] = getattr(importlib.import_module(module), name)
    return block_class


def is_shipped(block: Block) -> bool:
    """Whether the block's class is Gridstep's own."""
    return type(block).__module__.partition(".")[0] in ("gridstep_core", "plant", "controller", "hil")


class UserFiles:
    """Loads each file once for a scenario, by path, as a module of a private package for its folder."""

    def __init__(self) -> None:
        self._packages: dict[Path, str] = {}
        self._modules: dict[Path, types.ModuleType] = {}

    def block(self, path: Path, kind: str) -> type[Block]:
        module = self._modules.get(path) or self._modules.setdefault(path, self._load(path))
        classes = {value for value in vars(module).values() if isinstance(value, type) and issubclass(value, Block)}
        matches = [block_class for block_class in classes if vars(block_class).get("kind") == kind]
        if len(matches) > 1:
            raise InputError(f"{path} has two blocks of kind '{kind}'; rename one.")
        if not matches:
            kinds = [block_class.kind for block_class in classes if block_class.kind]
            raise InputError(f'{path} has no Block with kind = "{kind}". {suggest(kind, kinds)}')
        if any("__init__" in vars(base) for base in matches[0].__mro__ if base not in Block.__mro__):
            raise InputError(
                f"{path}: {matches[0].__name__} defines __init__. Declare its values with `param` and `state`, "
                "and derive others in `def setup(self)`."
            )
        return matches[0]

    def _package(self, folder: Path) -> str:
        if folder not in self._packages:
            package = types.ModuleType(f"_gridstep_user_{next(_package_numbers)}")
            package.__path__ = [str(folder)]
            sys.modules[package.__name__] = package
            self._packages[folder] = package.__name__
        return self._packages[folder]

    def _load(self, path: Path) -> types.ModuleType:
        try:
            source = path.read_bytes()
        except (OSError, ValueError) as error:
            raise InputError(f"{path} cannot be read ({getattr(error, 'strerror', error)}); check `file`.") from None
        package = self._package(path.parent.resolve())
        module = types.ModuleType(f"{package}.{path.stem}")
        module.__file__, module.__package__ = str(path), package
        sys.modules[module.__name__] = module
        # A .pyc can hide an edit made within the same second.
        writes_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            with located(str(path)):
                exec(compile(source, str(path.resolve()), "exec", dont_inherit=True), vars(module))
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(describe_exception(error) + _import_hint(error, path)) from error
        finally:
            sys.dont_write_bytecode = writes_bytecode
        return module


def _import_hint(error: BaseException, path: Path) -> str:
    if isinstance(error, ImportError) and error.name and path.with_name(f"{error.name}.py").exists():
        return f". A file beside it is imported with a dot: `from .{error.name} import NAME`."
    return ""
