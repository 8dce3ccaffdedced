"""Lets a user's own `controller.py` or `plant.py` live beside Gridstep's packages of the same names."""

from __future__ import annotations

import importlib
import importlib.util
import pkgutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
_PLAIN_NAMES = ("plant", "controller", "hil")


def _is_shadowed(name: str) -> bool:
    spec = sys.modules[name].__spec__ if name in sys.modules else importlib.util.find_spec(name)
    return spec is None or spec.origin is None or Path(spec.origin).resolve().parent != ROOT / name


def import_shadowed_packages() -> None:
    """Import all modules of a hidden package now, then hand its name back.

    `from controller.mmc.base import X` then finds its module loaded, and never looks at `controller`.
    """
    hidden = [name for name in _PLAIN_NAMES if _is_shadowed(name)]
    users = {name: sys.modules.pop(name) for name in hidden if name in sys.modules}
    sys.path.insert(0, str(ROOT))
    try:
        for name in hidden:
            for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
                importlib.import_module(module.name)
    finally:
        sys.path.remove(str(ROOT))
        for name in hidden:
            sys.modules.pop(name, None)
        sys.modules.update(users)
