"""What lies outside the subset is refused by file and line."""

import pytest

from firmware_ports.generator import Precision, generate
from gridstep_core.errors import InputError
from tests.firmware_ports.c_support import user_block

TEMPLATE = """
    TABLE = np.ones(3)
    def forever(n): return forever(n - 1) if n else 0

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
        ("self.gian = 1", FIRST_LINE, "Did you mean 'gain'"),
        ("self.gain = self.values * 2", FIRST_LINE, "is a single number"),
        ("self.values = self.values + TABLE[1:]", FIRST_LINE, "(3,) and (2,) cannot be broadcast"),
        ("self.values = np.eye(2) @ self.values", FIRST_LINE, "do not fit a product"),
        ("self.values = np.linalg.solve(np.eye(2), self.values)", FIRST_LINE, "as many rows"),
        ("self.values = np.zeros(int(self.gain))", FIRST_LINE, "the same in every step"),
        ("self.values = [1, 2, 3] * self.gain", FIRST_LINE, "np.array"),
        ("self.values[self.gain] = 0", FIRST_LINE, "whole number"),
        ("self.values[self.gain > 0] = 0", FIRST_LINE, "int()"),
        ("self.gain = 1j * self.gain", FIRST_LINE, "`.real`"),
        ("if self.values > 0: pass", FIRST_LINE, ".any()"),
        ("x = np.array([0, 0, 0]); x += self.values", FIRST_LINE, "dtype=float"),
        ("x = [1.0]; x.append(2.0)", FIRST_LINE, "fixed size"),
        ("x = self.values; self.values = 2 * x; self.gain = x[0]", FIRST_LINE, "`.copy()`"),
        ("self.gain = self.seed is self.gain", FIRST_LINE, "Use =="),
        ("TABLE[0] = 2", FIRST_LINE, "cannot be changed"),
        ("self.n = 4", FIRST_LINE, "size of an array"),
        ("print(f'{self.gain}')", FIRST_LINE, "--python"),
        ("self.gain = np.sum(self.values, dtype=int)", FIRST_LINE, "these arguments"),
        ("self.gain = missing", FIRST_LINE, "not defined"),
        ("self.gain = 'high'", FIRST_LINE, "str"),
        ("self.seed = 2**64", FIRST_LINE, "64 bits"),
        ("x = x + 1", FIRST_LINE, "before it has a value"),
        ("self.gain = 1 if self.gain else self.values", FIRST_LINE, "one type"),
        ("with self: pass", FIRST_LINE, "`with`"),
        ("self.gain = half()", FIRST_LINE, "missing a required argument"),
        ("self.gain = forever(self.seed)", 3, "recursion"),
        ("self.gain = half(self.seed) + np.zeros(300_000).copy()[self.seed]", FIRST_LINE, "2 MiB"),
    ],
)
def test_each_refusal_names_its_place_and_its_reason(statement, line, words):
    (message,) = refusals(statement)
    assert f"blocks.py:{line}: cannot be translated to C" in message
    assert words in message


def test_all_mistakes_come_at_once_and_none_that_only_follows():
    first, second = refusals("x = {1: 2}; self.gain = x", "self.gain = np.fft.fft(self.values)")
    assert f":{FIRST_LINE}:" in first and f":{FIRST_LINE + 1}:" in second


def test_a_number_beyond_single_precision():
    assert "single precision" in refusals("self.gain = max(self.gain, 1e-300)", precision="single")[0]
    assert refusals("pass", precision="single", gain=1e39)[0].startswith("it: gain: 1e+39 does not fit")
