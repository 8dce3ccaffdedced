"""Every compiled controller that ships becomes C. To try one: pytest THIS_FILE -k KIND"""

import numpy as np
import pytest

from firmware_ports.generator import Precision, generate
from firmware_ports.toolchain import RUNTIME, run_tool, write_files
from gridstep.scenario.catalogue import SHIPPED_KINDS, shipped_block
from gridstep_core.io_block import IoBlock
from gridstep_core.record import Record
from tests.firmware_ports.c_support import STRICT

# An IoBlock hands its work to Python on another thread, so it is no compiled controller.
CONTROLLERS = [
    kind
    for kind, place in SHIPPED_KINDS.items()
    if place.startswith("controller.") and not issubclass(shipped_block(kind), IoBlock)
]


def blank_record(block_class, size=3):
    """Laid out without `setup`, so that it needs no valid parameters."""
    block = block_class.__new__(block_class)
    block.setup = lambda: None
    block._values = {
        name: np.zeros([part if isinstance(part, int) else size for part in field.shape]) if field.shape else size
        for name, field in block_class.fields.items()
    }
    return Record(block, 1e-4)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_shipped_controller_translates_without_a_warning(kind, tmp_path):
    record = blank_record(shipped_block(kind))
    for precision, depth in zip(Precision, ("-S", "-fsyntax-only"), strict=True):
        write_files(tmp_path, generate({"it": record}, precision).files)
        arguments = (*STRICT, f"-I{RUNTIME}", depth, f"block_{kind}.c")
        assert run_tool("gcc", *arguments, folder=tmp_path) == ""
