"""What lies outside the subset is refused by file and line."""

import pytest

from firmware_ports.generator import Precision, generate
from gridstep_core.errors import InputError
from tests.firmware_ports.c_support import user_block

TEMPLATE = """
    TABLE = np.ones(3)
    def forever(n): return forever(n - 1) if n else 0
    def row_of(block): return block.values
    def half(n):
        if n: return 1.0
    class It(Block):
        kind = "it"
        n: int = param("", "", default=3)
        gain: float = param("", "", default=1.0)
        values: Floats = state("", "", shape="n")
        def step(self):
            {}
            {}
"""
FIRST_LINE = 13


def refusals(first, second="pass", precision="double", **values):
    with pytest.raises(InputError) as refusal:
        generate({"it": user_block(TEMPLATE.format(first, second), **values)}, Precision(precision))
    return refusal.value.problems


@pytest.mark.parametrize(
    ("statement", "line", "words"),
    [
        ("self.gain = [1, 2][0]", FIRST_LINE, "heap"),
        ("self.gian = 1", FIRST_LINE, "Did you mean 'gain'"),
        ("self.gain = self.values.sum()", FIRST_LINE, "in a loop"),
        ("self.gain = self.values * 2", FIRST_LINE, "a number is needed"),
        ("self.values = TABLE", FIRST_LINE, "assign its elements"),
        ("self.values[:] = TABLE", FIRST_LINE, "as a whole"),
        ("self.values[1:] = 0", FIRST_LINE, "slice"),
        ("self.values[self.gain] = 0", FIRST_LINE, "whole number"),
        ("TABLE[0] = 2", FIRST_LINE, "cannot be changed"),
        ("self.n = 4", FIRST_LINE, "size of an array"),
        ("print(self.gain)", FIRST_LINE, "print() is not supported"),
        ("self.gain = round(self.gain, 2)", FIRST_LINE, "these arguments"),
        ("self.gain = math.log(8, 2)", FIRST_LINE, "1 argument"),
        ("self.gain = missing", FIRST_LINE, "not defined"),
        ("self.gain = 'high'", FIRST_LINE, "str"),
        ("self.gain = 2**64", FIRST_LINE, "64 bits"),
        ("self.gain = later; later = self.gain / 2; del later", FIRST_LINE, "`del`"),
        ("x = x + 1", FIRST_LINE, "before it has a value"),
        ("x = 1; x = self.values", FIRST_LINE, "one type"),
        ("with self: pass", FIRST_LINE, "`with`"),
        ("self.gain = (lambda: 1)()", FIRST_LINE, "not supported"),
        ("self.gain = half()", FIRST_LINE, "missing a required argument"),
        ("self.gain = forever(3)", 3, "recursion"),
        ("row_of(self)[0] = 1", 4, "no array"),
        ("self.gain = half(2)", 5, "without a value"),
    ],
)
def test_each_refusal_names_its_place_and_its_reason(statement, line, words):
    (message,) = refusals(statement)
    assert f"blocks.py:{line}: cannot be translated to C" in message
    assert words in message


def test_all_mistakes_come_at_once_and_none_that_only_follows():
    first, second = refusals("x = {1: 2}; self.gain = x", "self.gain = sum(self.values)")
    assert f":{FIRST_LINE}:" in first and f":{FIRST_LINE + 1}:" in second


def test_a_number_beyond_single_precision():
    assert "single precision" in refusals("self.gain = max(self.gain, 1e-300)", precision="single")[0]
    assert refusals("pass", precision="single", gain=1e39)[0].startswith("it: gain: 1e+39 does not fit")
