"""Steps that ran rightly when Numba compiled every step still do."""

import random

import numpy as np
import pytest

from gridstep import InputError
from gridstep_core.compiler import describe_raise, run_step, step_warnings
from gridstep_core.compiler.machine import RAISED
from gridstep_core.language.front_end import translate
from tests.firmware_ports.c_support import user_block
from tests.language.ways import ThreeWays
from tests.support import run

BLOCK = """
    from numba import njit
    from numba.extending import overload

    TABLE = np.array([100, 1000, 60000, 60001], np.uint16)

    def raising(x): raise NotImplementedError
    def empty(x): "Only for Numba."
    def written(x): return 2 * x
    def unfinished(x): raise NotImplementedError

    for function in (raising, empty, written):
        overload(function)(lambda x: lambda x: 2 * x)

    @njit
    def factorial(n): return 1 if n <= 1 else n * factorial(n - 1)

    class It(Block):
        kind = "it"
        k: int = inlet("", "")
        y: float = outlet("", "")

        def step(self):
            self.y = {}
"""


def stepped(expression, k):
    record = user_block(BLOCK.format(expression))
    record.block.k = k
    run_step(record)()
    return record


@pytest.mark.parametrize(
    ("expression", "expected"),
    [("raising(self.k)", 8), ("empty(self.k)", 8), ("factorial(self.k) + math.ldexp(0.25, self.k)", 28)],
)
def test_numba_takes_what_only_numba_has(expression, expected):
    block = stepped(expression, 4).block
    assert (block.y, block.fault) == (expected, 0)


def test_numba_takes_a_name_for_a_row_or_a_column():
    source = """
        class It(Block):
            kind = "it"
            m: Floats = state("", "", shape=(2, 3))

            def step(self):
                line = self.m[0] if self.t > 0 else self.m[:, 1]
                self.m[0, 1] = 4
                line[1] = line[0] + 1
    """
    run_step(record := user_block(source))()
    assert record.block.m.tolist() == [[0, 4, 0], [0, 5, 0]]


@pytest.mark.parametrize(
    ("member", "value"),
    [
        ('aliases: float = param("", "", default=3.0)', "self.aliases"),
        ("def aliases(self): return 3", "self.aliases()"),
        ('aliases = {50: 950, "fifth": [250, 750]}', "3"),
    ],
)
def test_a_block_may_use_the_name_aliases_for_its_own_ends(member, value):
    record = user_block(BLOCK.format(f"{value}\n        {member}"))
    run_step(record)()
    assert record.block.y == 3 and not record.aliases


def test_recursion_that_numba_leaves_unlinked_is_refused():
    with pytest.raises(InputError, match="recursion"):
        stepped("factorial(3)", 0)


def test_an_overloaded_function_with_code_of_its_own_stays_in_the_language():
    ways = ThreeWays(BLOCK.format("written(self.k)"))
    assert ways.step(k=4) and ways.compiled.block.y == 8


def test_only_a_stub_with_an_overload_is_outside_the_language():
    assert "raised NotImplementedError" in describe_raise(stepped("unfinished(self.k)", 4))
    record = user_block(BLOCK.format("raising(self.k)"))
    with pytest.raises(InputError, match="Numba `@overload`"):
        translate(type(record.block).step, record.members)


def test_numba_takes_a_narrow_table_and_its_negative_difference_is_warned_of():
    record = stepped("TABLE[self.k] * 100 + factorial(self.k)", 2)
    assert (record.block.y, record.block.fault) == (6_000_002, 0)
    (warning,) = step_warnings(record)
    assert "huge" not in warning
    (warning,) = step_warnings(user_block(BLOCK.format("TABLE[0] - TABLE[self.k] + factorial(self.k)")))
    assert "a negative result becomes a huge number" in warning


SMALL_TYPES = """
    RISING, FALLING = np.array([100, 1000, 60000, 60001], np.uint16), np.array([900, 500, 20, 0], np.uint16)
    BYTES, SIGNED = np.array([255, 7, 128, 1], np.uint8), np.array([-128, 100, 127, -3], np.int8)
    WORDS, SINGLES = np.array([4_000_000_000, 5, 2**31, 9], np.uint32), np.array([0.1, 0.7, -2.3, 1e-3], np.float32)
    GAIN = np.int16(300)

    def scaled(x, factor): return x * factor

    def total(table):
        found = 0
        for each in table:
            found += each
        return found

    def crc(k):
        c = 0x12
        for i in range(3):
            c = ((c << 8) ^ RISING[(c >> 8 ^ k) & 3]) & 0xFFFF
        return c

    def weighted(table):
        found = 0.0
        for i in range(4):
            found += table[i] * i
        return found

    class It(Block):
        kind = "it"
        k: int = inlet("", "")
        x: float = inlet("", "")
        flag: bool = inlet("", "")
        y: Floats = outlet("", "", shape={})

        def step(self):
            k, x = self.k, self.x
"""
# Each with its value at k = 2, x = 1.5 and a true flag, worked out by hand.
DIFFERING = {
    "RISING[k] * 100": 6_000_000,
    "RISING[k] + RISING[k + 1]": 120_001,
    "BYTES[k] << 8 | BYTES[1]": 32_775,
    "(BYTES[k] << 4) & RISING[2]": 2048,
    "np.uint16(BYTES[k] << 8)": 32_768,
    "FALLING[k + 1] - FALLING[k]": -20,
    "RISING[0] - RISING[k]": -59_900,
    "-BYTES[k]": -128,
    "(k + 1021) & ~BYTES[k]": 895,
    "abs(SIGNED[k - 2])": 128,
    "SIGNED[k] ** 2": 16_129,
    "2 ** BYTES[1] * 2": 256,
    "WORDS[k - 2] * WORDS[k - 2] >> 32": 3_725_290_298,
    "np.int16(k + 65_000) * 100": -53_400,
    "GAIN * 200": 60_000,
    "sum(BYTES)": 391,
    "SINGLES[k] * 0.1": float(np.float32(-2.3)) * 0.1,
    "np.float32(x) / 7": 1.5 / 7,
    "SINGLES[k - 2] > 0.1": 1,
    "(x > 0) + (k > 0)": 2,
    "self.flag + (x > 0)": 2,
    "~self.flag": 0,
    "np.uint64(k) - 5": -3,
    "k is self.k": 1,
}
AGREEING = {
    "RISING[k + 1] - RISING[k]": 1,
    "FALLING[k - 1] - FALLING[k]": 480,
    "FALLING[k] * 70 + 5": 1405,
    "RISING[k] * k": 120_000,
    "np.int64(RISING[k]) * 100": 6_000_000,
    "(RISING[k] << 8) & 0xFFFF": 24_576,
    "(BYTES[k] * 3) % 128": 0,
    "np.uint8(BYTES[k] + BYTES[0])": 127,
    "BYTES[0] & ~BYTES[k]": 127,
    "(RISING[k] >> 8) * 200": 46_800,
    "min(RISING[k], 600) * 100": 60_000,
    "(RISING if self.flag else FALLING)[k] // 7": 8571,
    "BYTES.sum()": 391,
    "np.uint64(k) * 3 + 1": 7,
    "crc(k)": 0x6064,
    "weighted(FALLING)": 540,
    "SINGLES[k] * x": float(np.float32(-2.3)) * 1.5,
    "SINGLES[k] * SINGLES[0]": float(np.float32(-2.3) * np.float32(0.1)),
    "SINGLES[k] < 0": 1,
    "int(x > 0) + (k > 0)": 2,
    "self.flag + self.flag": 2,
    "~(x > 0)": 0,
}


def with_lines(expressions):
    lines = (f"            self.y[{place}] = {each}\n" for place, each in enumerate(expressions))
    return SMALL_TYPES.format(len(expressions)) + "".join(lines)


def test_small_types_are_computed_in_64_bits_and_each_line_that_plain_python_gets_wrong_is_warned_of():
    cases = DIFFERING | AGREEING
    ways = ThreeWays(with_lines(cases))
    for way in (ways.python, ways.compiled, ways.c):
        way.view("k")[...], way.view("x")[...], way.view("flag")[...] = 2, 1.5, True
    run_step(ways.compiled)()
    ways.c.step()
    with np.errstate(all="ignore"):
        ways.python.block.step()
    for way in (ways.compiled, ways.c):
        assert dict(zip(cases, way.view("y"), strict=True)) == cases
    assert [case for case, y in zip(cases, ways.python.view("y"), strict=True) if y != cases[case]] == list(DIFFERING)
    assert [warning.partition("] = ")[2] for warning in step_warnings(ways.compiled)] == list(DIFFERING)


@pytest.mark.parametrize(
    ("expression", "line", "expected"),
    [("total(BYTES)", "found += each", 391), ("scaled(RISING[k], 700)", "return x * factor", 70_000)],
)
def test_a_warning_names_the_line_in_a_helper(expression, line, expected):
    record = user_block(with_lines([expression]))
    run_step(record)()
    (warning,) = step_warnings(record)
    assert warning.endswith(line) and record.block.y[0] == expected


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("python", [False, True])
def test_a_run_warns_of_the_line_where_it_now_stands(python):
    scenario = {"run": {"step": "1 ms", "duration": "2 ms"}, "blocks": {"it": {"kind": "it", "file": "blocks.py"}}}
    scenario["blocks"]["it"] |= {"k": 0, "x": 0, "flag": False}
    source = with_lines(["FALLING[k] * 100"])
    for blank_lines in (0, 3):
        user_block("\n" * blank_lines + source)
        with pytest.warns(UserWarning, match=rf"blocks.py:{source.count(chr(10)) + blank_lines}: .*uint16.*np.int64"):
            assert run(scenario, python=python).summary["notes"]


def test_one_and_minus_one_have_negative_powers():
    ways = ThreeWays(BLOCK.format("(-1) ** int(self.k) + 10 * 1 ** int(self.k)"))
    for k in (-3, -2, 0, 5, -(2**40)):
        assert ways.step(k=k) and ways.compiled.block.y == (9 if k % 2 else 11)
    assert stepped("(-1) ** self.k", -3).block.y == -1
    assert stepped("self.k**-1 + np.uint64(3) * -2", -1).block.y == -7
    assert stepped("2 ** self.k", -3).block.fault == RAISED


def random_expression(chance, depth):
    if not depth:
        table = chance.choice(["RISING", "FALLING", "BYTES", "SIGNED"])
        return f"{table}[{chance.choice(['k', 'k + 1', '1'])}]"
    a, b, small = random_expression(chance, depth - 1), random_expression(chance, chance.randrange(depth)), "1 2 3 5"
    forms = [f"({a} {operator} {b})" for operator in "+-*&|^"] + [f"min({a}, {b})", f"max({a}, {b})"]
    forms += [f"({a} {operator} {chance.choice(small.split())})" for operator in ("+", "-", "*", "//", "%", "<<", ">>")]
    return chance.choice([*forms, f"(-{a})", f"(~{a})", f"abs({a})", f"({a} & 127)", f"({a} if k else {b})"])


def test_random_arithmetic_on_narrow_tables_is_exact_and_no_difference_from_plain_python_goes_unwarned():
    chance = random.Random(3)
    expressions = [random_expression(chance, chance.randint(1, 3)) for _ in range(150)]
    ways = ThreeWays(with_lines(expressions))
    tables = type(ways.python.block).step.__globals__
    exact = {name: table.tolist() for name, table in tables.items() if isinstance(table, np.ndarray)}
    warned = {warning.partition("] = ")[2] for warning in step_warnings(ways.compiled)}
    for k in range(3):
        for way in (ways.python, ways.compiled, ways.c):
            way.view("k")[...] = k
        run_step(ways.compiled)()
        ways.c.step()
        with np.errstate(all="ignore"):
            ways.python.block.step()
        expected = [float(eval(each, exact | {"k": k})) for each in expressions]
        assert ways.compiled.view("y").tolist() == ways.c.view("y").tolist() == expected
        differing = {expressions[place] for place in np.flatnonzero(ways.python.view("y") != expected)}
        assert differing
        assert sorted(differing - warned, key=len) == []
