"""The generated C against the Python interpreter, where the two languages differ."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_ports.generator import generate
from gridstep_core.block import Block, unchecked
from gridstep_core.compiler import run_step
from gridstep_core.fields import Floats, Ints, inlet, outlet, state
from gridstep_core.noise import uniform
from gridstep_core.record import Record
from tests.firmware_ports.c_support import step_both, translated, user_block

GAINS = (0.5, 2.0, -3.0)
TABLE = np.arange(6.0).reshape(2, 3) ** 2
whole = st.integers(-20, 20) | st.integers(-(2**31), 2**31)
real = st.floats(-1e6, 1e6) | st.integers(-9, 9).map(lambda halves: halves / 2) | st.sampled_from([0.1, -0.0, 1e-300])


class Arithmetic(Block):
    kind = "arithmetic"
    a: int = inlet("", "")
    b: int = inlet("", "")
    x: float = inlet("", "")
    y: float = inlet("", "")
    ints: Ints = outlet("", "", shape=24)
    reals: Floats = outlet("", "", shape=24)

    def step(self):
        a, b, x, y, ints, reals = self.a, self.b, self.x, self.y, self.ints, self.reals
        ints[0], ints[1] = a // b, a % b
        ints[2], ints[3] = divmod(a, 7)
        ints[4], ints[5], ints[6] = round(x), int(x), math.floor(x) + math.ceil(y) - math.trunc(x)
        ints[7], ints[8] = a >> (b % 70), (a % 5 - 2) << (b % 60)
        ints[9], ints[10] = 100000 * 100000 * (a > 0), (b > 0) << 40
        ints[11], ints[12] = a or b, a and b
        ints[13], ints[14] = bool(a < b) + bool(x < y), -3 < a <= b < 9
        ints[15], ints[16] = (a % 9) ** (b % 5), ~a & b | a ^ 5
        ints[17], ints[18], ints[19] = a in (1, 2, b), abs(a) - -b, min(a, b, 3)
        ints[20], ints[21] = (not a) == (b > 0), a - (b - 1) - a * (b + 1) // -3
        reals[0], reals[1], reals[2] = a / b, x // y, x % y
        reals[3], reals[4], reals[5] = x**2, 2**-2, abs(x) ** 0.5
        reals[6], reals[7] = max(x / y, a), min(x / y, y)
        reals[8], reals[9] = x or y, (x if a > b else a) / 2
        reals[10], reals[11] = math.copysign(1.0, x % 1.0), math.copysign(1.0, x // 2.0)
        reals[12], reals[13] = GAINS[a % 6 - 3], TABLE[-1, b % 3] + GAINS[1]
        reals[14], reals[15] = x - (y - a), x / (y * 3) * -(x + 1)
        reals[16], reals[17] = math.degrees(x), np.sign(y) + np.rint(x) + math.isnan(x / y)
        reals[18] = uniform(a & 0xFFFF, b & 0xFFFF)


@pytest.fixture(scope="module")
def arithmetic():
    record = Record(Arithmetic(), 1e-4)
    return record, translated(record)


@given(a=whole, b=whole, x=real, y=real)
def test_arithmetic_agrees_with_the_interpreter(arithmetic, a, b, x, y):
    step_both(*arithmetic, rtol=1e-15, a=a, b=b, x=x, y=y)


@given(a=whole, b=whole, x=real, y=real)
def test_arithmetic_agrees_with_the_compiled_step_to_the_bit(arithmetic, compiled_arithmetic, a, b, x, y):
    step_both(*arithmetic, compiled_arithmetic, a=a, b=b % 50, x=x, y=y)


@pytest.fixture(scope="module")
def compiled_arithmetic(arithmetic):
    return run_step(arithmetic[0])


def test_known_values(arithmetic):
    step_both(*arithmetic, rtol=1e-15, a=-7, b=2, x=2.5, y=0.1)
    assert list(arithmetic[1].view("ints")[:5]) == [-4, 1, -1, 0, 2]
    assert list(arithmetic[1].view("reals")[:2]) == [-3.5, 24.0]


def swap_ends(values):
    values[0], values[-1] = values[-1], values[0]


def scaled(value, gain=2, *, offset=0.0):
    return gain * value + offset


def sorted_pair(a, b):
    if a > b:
        return b, a
    return a, 0.5 + b


@unchecked
def at(values, place):
    return values[place]


class Flow(Block):
    kind = "flow"
    a: int = inlet("", "")
    b: int = inlet("", "")
    count: int = state("", "")
    rows: Floats = state("", "", shape=(3, 4))
    out: Floats = outlet("", "", shape=20)

    def setup(self):
        self.rows = np.arange(12.0).reshape(3, 4)

    def bump(self):
        self.count = (self.count + 1) % 4
        return self.count

    def step(self):
        out = self.out
        out[:] = 0.0
        out[0] = self.count * 10 + self.bump() - self.count * self.bump()
        out[1] = scaled(offset=self.bump(), value=self.bump()) + scaled(0.5, 3)
        self.rows[1, self.bump()] = self.count
        self.count += self.bump()
        self.count %= 4
        out[2] = self.a > 0 and self.bump() > 1
        limit = last = self.a
        for last in range(limit):
            limit -= 1
            out[3] += last
            last = last * 2
        out[4] = last + limit
        for k in range(self.a, self.b, -2):
            if k == 1:
                continue
            if k < -5:
                break
            out[5] += k
        for k in range(0, self.a, self.b or 1):
            out[6] += k
        for place, (value, gain) in enumerate(zip(self.rows[self.a % 3], GAINS)):  # noqa: B905
            out[7] += place * value * gain
        for row in self.rows:
            swap_ends(row)
        for weight in (self.a, 0.5):
            out[8] += weight
        low, high = sorted_pair(self.a, self.b)
        low, high = high, low + high
        pair = sorted_pair(low, high)
        out[9], out[10] = pair[-1], at(self.rows[-2, :], self.b % 8 - 4)
        place = self.a % 3
        place, out[11 + place] = place + 1, 7.0
        first, _, _, fourth = self.rows[2]
        out[15] = first - fourth + self.rows.shape[1] + len(self.rows) + self.rows.size
        for turn in range(3):
            if turn:
                out[16] += carried  # noqa: F821
            carried = turn + 0.25  # noqa: F841
        while True:
            place += 1
            if place > self.b:
                break
        out[17] = place


@pytest.fixture(scope="module")
def flow():
    record = Record(Flow(), 1e-4)
    return record, translated(record)


@given(a=st.integers(-9, 9), b=st.integers(-9, 9))
def test_order_of_evaluation_loops_and_arrays(flow, a, b):
    step_both(*flow, a=a, b=b)


RAISING = """
    def find(values, start):
        while values[start] >= 0:
            start += 1
        return start

    class It(Block):
        kind = "it"
        case: int = inlet("", "")
        values: Floats = state("", "", shape=3)
        out: float = outlet("", "")

        def step(self):
            if self.case == 10:
                self.out = find(self.values, 0)
            elif self.case == 11:
                raise ValueError("no")
            elif self.case == 12:
                assert self.case < 0
            else:
                self.values[self.case] = 1.0
            self.fault = 0
"""


def test_what_raises_in_python_is_a_fault_in_c():
    native = translated(user_block(RAISING))
    for case, fault in ((2, 0), (-3, 0), (3, -1), (-4, -1), (2**62, -1), (10, -1), (11, -1), (12, -1)):
        native.view("case")[...], native.raised[...] = case, False
        native.step()
        assert native.view("fault") == fault, case


AWKWARD = '''
    ω0 = 2.0
    _gain = 3.0
    gain = 4.0

    def exp(double):
        """*/ #error ??/"""
        return double + 1  # \\\\

    def gamma(unused, y0):
        return y0

    class It(Block):
        kind = "it"
        switch: float = inlet("", "*/ int x; /* \\u202e\\n#error \\\\")
        θ: float = outlet("", "")
        raised: float = outlet("", "")
        NAN: float = outlet("", "")
        empty: Floats = state("", "", shape=0)

        def rise(self):
            return _gain - gain

        def step(self):
            rise, int64_t, sin, never_read = self.rise(), 1, 2, 3
            theta, θ, step = 1.0, ω0, len(self.empty)
            self.θ = exp(self.switch) + math.exp(rise) + math.sin(sin) + int64_t + theta - θ + gamma(1, step)
            self.raised = self.NAN = self.θ
'''


def test_names_and_words_that_c_would_misread():
    record = user_block(AWKWARD)
    step_both(record, translated(record), switch=1.5)
    translated(record, "single", "-std=gnu11")
    assert "double theta;" in generate({"it": record}).files["block_it.h"]


def test_time_keeps_double_precision_in_a_single_precision_block():
    source = """
        class It(Block):
            kind = "it"
            wave: float = outlet("", "")

            def step(self):
                self.wave = math.sin(2 * math.pi * 50 * self.t)
    """
    native = translated(user_block(source), "single")
    waves = []
    for step in range(200):
        native.view("t")[...] = 3600 + step * 1e-4
        native.step()
        waves.append(float(native.view("wave")))
    # A clean sine obeys this recurrence. With time in single precision it would be a staircase.
    residual = np.array(waves[2:]) - 2 * math.cos(math.pi / 100) * np.array(waves[1:-1]) + waves[:-2]
    assert np.abs(residual).max() < 1e-6
