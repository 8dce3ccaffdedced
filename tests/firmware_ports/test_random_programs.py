"""Seeded random steps, run as Python and as C. The sanitiser traps an index whose check was wrongly left out."""

import random

import numpy as np
import pytest

from tests.firmware_ports.c_support import translated, user_block

FUNCTIONS = 40
BLOCK = """
class It(Block):
    kind = "it"
    which: int = inlet("", "")
    a: int = inlet("", "")
    b: int = inlet("", "")
    x: float = inlet("", "")
    count: int = state("", "")
    values: Floats = state("", "", shape=7)

    def tick(self):
        self.count = (self.count + 1) % 5
        return int(self.count)

    def step(self):
"""


class Author:
    """Writes code in which integers stay small, so that Python's are as good as 64 bits."""

    def __init__(self, seed):
        self.pick = random.Random(seed).choice

    def whole(self, depth=2):
        if not depth:
            return self.pick(["a", "b", "i", "j", "k", "1", "2", "3", "-2", "int(self.count)"])
        one, other = self.whole(depth - 1), self.whole(depth - 1)
        forms = [f"({one} {operator} {other})" for operator in "+-*&|^"]
        forms += [f"({one} {operator} {self.pick([2, 3, 7, -3])})" for operator in ("//", "%", "%")]
        forms += [f"min({one}, {other})", f"max({one}, {other})", f"abs({one})", f"-{one}", f"({one} >> 1)"]
        return self.pick([*forms, f"({one} if {self.test(depth - 1)} else {other})", one, f"(self.tick() - {one})"])

    def real(self, depth=2):
        if not depth:
            return self.pick(["x", "y", "0.1", "-1.5", "float(a)"])
        one, other = self.real(depth - 1), self.real(depth - 1)
        forms = [f"({one} {operator} {other})" for operator in "+-*"]
        forms += [f"({one} {operator} {self.pick([0.7, -2.0, 3])})" for operator in ("/", "//", "%")]
        return self.pick([*forms, f"float(self.values[{self.whole(depth - 1)}])", f"({one} * {self.whole(1)})"])

    def test(self, depth):
        simple = f"{self.whole(depth)} + 0.5 {self.pick(['<', '>='])} {self.real(depth)}"
        return self.pick([simple, f"not {simple}", f"({simple} {self.pick(['and', 'or'])} {self.real(0)} > 0)"])

    def lines(self, depth):
        def nested(head):
            return [head, *(f"    {line}" for _ in range(2) for line in self.lines(depth - 1))]

        simple = [
            lambda: [f"{self.pick('ijk')} = {self.whole()} % {self.pick([3, 7, 9, -5])}"],
            lambda: [f"{self.pick('ijk')} {self.pick(['+=', '-='])} 1"],
            lambda: [f"i, j = min({self.whole(1)}, 9) % 11, i"],
            lambda: [f"y = {self.real()}"],
            lambda: [f"self.values[{self.whole(1)}] = {self.real()}"],
            lambda: [f"self.values[{self.pick('ijk')}] += {self.real(1)}"],
        ]
        compound = [
            lambda: nested(f"if {self.test(1)}:") + nested("else:"),
            lambda: nested(f"for {self.pick('ijk')} in range({self.whole(1)} % 5):"),
            lambda: nested(f"for k in range({self.whole(0)}, {self.whole(0)} % 4, {self.pick([-1, 1, 2])}):"),
        ]
        return self.pick(simple + compound * 2 * bool(depth))()

    def block(self):
        lines = [f"        if self.which == {n}: self.case_{n}()" for n in range(FUNCTIONS)]
        for n in range(FUNCTIONS):
            body = ["a, b, x = int(self.a), int(self.b), float(self.x)", "i, j, k, y = 0, 1, 2, 0.5"]
            body += [line for _ in range(2) for line in self.lines(2)]
            body += ["self.values[6] += y + i + j + k"]
            lines += [f"    def case_{n}(self):", *(f"        {line}" for line in body)]
        return BLOCK + "\n".join(lines)


@pytest.mark.parametrize("seed", range(2))
def test_random_steps_agree_to_the_bit_or_both_fail(seed):
    record = user_block(Author(seed).block())
    native = translated(record, "double", "-O0", "-fsanitize=bounds", "-fsanitize-undefined-trap-on-error")
    random_numbers, completed = np.random.default_rng(seed), 0
    for trial in range(FUNCTIONS * 50):
        a, b = random_numbers.integers(-6, 7, 2)
        start = {"which": trial % FUNCTIONS, "a": a, "b": b, "x": random_numbers.normal(0, 3), "count": 0, "fault": 0}
        for name, value in (start | {"values": random_numbers.normal(0, 2, 7)}).items():
            record.view(name)[...] = native.view(name)[...] = value
        native.raised[...] = False
        native.step()
        try:
            record.block.step()
        except IndexError:
            assert native.view("fault") == -1, start
        else:
            completed += 1
            assert (native.view("fault"), native.view("count")) == (0, record.view("count")), start
            np.testing.assert_array_equal(native.view("values"), record.view("values"), err_msg=str(start))
    assert completed > FUNCTIONS * 25
