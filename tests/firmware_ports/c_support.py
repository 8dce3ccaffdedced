"""Translates a block, compiles it with warnings as errors, and runs it beside its Python."""

import numpy as np

from firmware_ports.generator import Precision, generate
from firmware_ports.native import NativeBlock, NativeModule
from firmware_ports.toolchain import C_FLAGS
from gridstep.scenario.catalogue import UserFiles
from gridstep_core.fields import Role
from gridstep_core.record import Record
from tests.support import write

STRICT = (*C_FLAGS, "-Werror", "-Wshadow", "-Wdouble-promotion")


def translated(record, precision="double", *flags):
    module = generate({"it": record}, Precision(precision))
    return NativeBlock(NativeModule(module, (*STRICT, *flags)), "it")


def user_block(text, **values):
    """The block of kind "it" in this source."""
    prologue = "import math, enum; import numpy as np; from gridstep import *; from gridstep_core.fields import *\n"
    path = write("blocks.py", text)
    path.write_text(prologue + path.read_text(encoding="utf-8").removeprefix("\n"), encoding="utf-8")
    return Record(UserFiles().block(path, "it")(**values), 1e-4)


def step_both(record, native, python_step=None, rtol=0.0, **inputs):
    """One step from the same inputs. All outlets and states must then agree."""
    for name, value in inputs.items():
        record.view(name)[...] = native.view(name)[...] = value
    with np.errstate(all="ignore"):
        (python_step or record.block.step)()
    native.step()
    for name, field in record.block.fields.items():
        if field.role in (Role.OUTLET, Role.STATE, Role.BUILT_IN):
            in_c, in_python = native.view(name), record.view(name)
            if rtol and field.element is float:
                scale = np.max(np.abs(in_python), initial=1.0, where=np.isfinite(in_python))
                np.testing.assert_allclose(in_c, in_python, rtol=0, atol=rtol * scale, err_msg=f"{name} at {inputs}")
            else:
                np.testing.assert_array_equal(in_c, in_python, err_msg=f"{name} at {inputs}")
