"""A block's generated C, compiled for this host and loaded into this process."""

from __future__ import annotations

import ctypes
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_ports.generator import CModule
from firmware_ports.toolchain import C_FLAGS, RUNTIME, run_tool, write_files


class NativeModule:
    def __init__(self, module: CModule, flags: Sequence[str] = C_FLAGS) -> None:
        self.module = module
        with tempfile.TemporaryDirectory(prefix="gridstep-") as name:
            folder = Path(name)
            write_files(folder, module.files)
            source = f"block_{module.name}.c"
            run_tool("gcc", *flags, "-shared", "-fPIC", f"-I{RUNTIME}", source, "-o", "block.so", "-lm", folder=folder)
            self.library = ctypes.CDLL(str(folder / "block.so"))


class NativeBlock:
    """One instance, after its init function."""

    def __init__(self, native: NativeModule, instance: str) -> None:
        self._layout = native.module.layout
        self._struct = np.zeros((), self._layout.dtype)
        self.raised = self._struct[" raised"]
        self.address = int(self._struct.ctypes.data)
        self._pointer = ctypes.c_void_p(self.address)
        self._step = native.library[f"{native.module.name}_step"]
        self.step_address = ctypes.cast(self._step, ctypes.c_void_p).value or 0
        native.library[native.module.inits[instance]](self._pointer)

    def step(self) -> None:
        self._step(self._pointer)

    def view(self, name: str) -> NDArray[Any]:
        """One field as an array on the struct's memory; a scalar has shape ()."""
        index: Any = (*(slice(size) for size in self._layout.members[name].shape), ...)
        return self._struct[name][index]  # type: ignore[no-any-return]
