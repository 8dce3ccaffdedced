"""A user's script may lie beside a `controller.py`, a `plant.py` or a `hil.py` of their own."""

import re

from tests.support import ROOT

PACKAGES = ("gridstep", "hil", "firmware_ports", "controller", "plant")


def test_no_module_looks_into_a_package_whose_name_a_user_may_have_taken():
    through_the_name = re.compile(r"^\s*(from (controller|plant|hil) import|import (controller|plant|hil)\b)", re.M)
    sources = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    assert len(sources) > 100
    assert [str(path) for path in sources if through_the_name.search(path.read_text(encoding="utf-8"))] == []
