import shutil
import textwrap

import pytest

from tests.support import ROOT, write


@pytest.fixture
def scenario(in_empty_folder):
    """Writes case.toml beside a copy of the test blocks."""
    shutil.copy(ROOT / "tests" / "blocks.py", "blocks.py")

    def write_case(body, step="1 ms", duration="1 s"):
        head = f'format = 1\n[run]\nstep = "{step}"\nduration = "{duration}"\n'
        return write("case.toml", head + textwrap.dedent(body))

    return write_case
