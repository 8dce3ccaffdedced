"""Everyday lines of NumPy, SciPy and Python, each in all three ways of running."""

import ast
import textwrap

import numpy as np
import pytest

from tests.language.ways import ThreeWays, dispatching

BLOCK = """
import cmath
from typing import NamedTuple
from scipy import signal

B, A = signal.butter(3, 0.2)
SOS = signal.butter(4, 0.3, output="sos")
GRID, CURVE = np.array([-1.0, 0.0, 0.5, 2.0]), [3, 1, 4, 1]
CODES = np.array([1000, 800, 500, 0], np.uint16)
SINGLES = np.array([0.1, 0.7, -2.3], np.float32)
GAINS = {"slow": 0.5, "fast": 4.0}

class Mode(enum.Enum):
    OFF = "off"
    RUN = "run"
    TRIP = "trip"

class Level(enum.IntEnum):
    LOW = 1
    HIGH = 4

DELAYS = {Mode.OFF: 1.0, Mode.RUN: 2.5, Mode.TRIP: -1.0}

class Pair(NamedTuple):
    d: float
    q: float = 2.0

    def length(self):
        return math.hypot(self.d, self.q)

def rotation(angle):
    c, s = np.cos(angle), np.sin(angle)
    return np.array([[c, -s], [s, c]])

def limited(vector, limit=1.0):
    length = np.linalg.norm(vector)
    if length <= limit:
        return vector
    return vector * limit / length

def first_row(matrix):
    return matrix[0]

def halves(vector):
    return vector[:2] + 1, vector[2:], vector.sum()

def ramp(count):
    return np.arange(count) / count

def applied(function, *values):
    return function(*values)

class It(Block):
    kind = "it"
    which: int = inlet("", "")
    n: int = inlet("", "")
    x: float = inlet("", "")
    flag: bool = inlet("", "")
    v: Floats = inlet("", "", shape=4)
    m: Floats = inlet("", "", shape=(3, 3))
    z: complex = inlet("", "")
    w: Complexes = inlet("", "", shape=3)
    mode: Mode = state("", "", default=Mode.OFF)
    kept: Floats = state("", "", shape=4)
    out: Complexes = outlet("", "", shape=18)

    def put(self, value):
        flat = np.ravel(value)
        self.out = 0
        self.out[: len(flat)] = flat

"""
NAMES = "n, x, flag, v, m, z, w = self.n, self.x, self.flag, self.v, self.m, self.z, self.w"
EXPRESSIONS = """
2 * v - v / 3 + 1, -v, v**2, v % 0.3, v // 0.5, abs(v) ** 0.5, 2.0**v, v[:3] + m, v[:, None] * v, m - m[:, :1]
m @ m.T, m @ v[:3], v[1:] @ m, v @ v, m.T @ w, np.dot(m, m[0]), m.dot(w), np.outer(v, w), np.vdot(w, w)
v[::-1], v[1::2], m[1:, :2], m[:, -1], m[..., 0], v[n:], v[:n], v[n : n + 2].sum(), v[n::-1], m[n % 3], v[[0, 3, -1]]
v > 0, (v > -1) & (v < 1), ~(v > 0), v[v > 0], m[m > 0].sum(), np.where(v > 0, v, 0), m[[0, 2], [1, 1]], m[:, [2, 0]]
np.sin(v) + np.exp(v), np.arctan2(v, x), np.hypot(v, 2), np.tanh(m), np.sign(v), np.floor(v), np.round(v, 1)
np.clip(v, -0.5, x), v.clip(0), np.clip(x, -1, 1), np.maximum(v, 0), np.minimum(v[:3], m), np.deg2rad(v), np.sinc(v)
np.interp(x, GRID, CURVE), np.interp(v, [0, 1], [2.0, -1.0], left=7), np.searchsorted(GRID, v), np.polyval([1, 2, x], v)
v.sum(), m.sum(axis=0), m.mean(axis=1, keepdims=True), np.max(np.abs(m)), m.min(axis=-1), v.prod(), v.std(), np.var(w)
v.argmax(), np.argmin(m), m.argmax(axis=1), np.any(v > 1), (m > -1).all(axis=0), np.count_nonzero(v > 0), np.ptp(v)
np.sort(v), np.argsort(v), np.median(v), np.median(m), np.cumsum(v), np.diff(v), np.diff(m, axis=0), np.roll(v, n)
np.zeros(3) + x, np.ones((2, 2)) * x, np.eye(3) - m, np.full(2, x), np.zeros_like(w), np.diag(v[:3]), np.diag(m)
np.array([x, n, flag]), np.array([[x, 1], [z, 2]]), np.array([v, 2 * v]), np.linspace(0, x, 5), ramp(4) * x
np.concatenate((v, [x])), np.hstack([x, v]), np.vstack([m, v[:3]]), np.stack([v, -v], axis=1), np.append(v, x)
np.column_stack((v, v)), np.block([[m, m[:, :1]], [v]]), np.r_[x, v[:-1]]
np.tile(v, 2), np.repeat(v, 2), np.flip(m, 0)
m.reshape(-1)[2:5], m.T.ravel(), v.reshape(2, 2).T, m.flatten(), (v * 3).astype(int), np.trace(m), np.kron(v[:2], v)
np.linalg.solve(m + 5 * np.eye(3), w), np.ravel(x)
np.linalg.solve(m[::-1] + 5 * np.eye(3)[::-1], m)
np.linalg.inv(m + 5 * np.eye(3)), np.flip(v)
np.linalg.norm(v), np.linalg.norm(m), np.linalg.norm(w, np.inf), np.linalg.norm(m, axis=0), np.linalg.norm(m, 1)
np.linalg.det(m), np.linalg.cholesky(m @ m.T + np.eye(3)), np.linalg.matrix_power(m, 3), np.cross(m[0], m[1])
np.convolve(v, m[0]), np.convolve(v, m[0], "same"), np.convolve(m[0], v, mode="valid"), np.unwrap(3 * v)
signal.lfilter(B, A, v), np.hstack(signal.lfilter(B, 2 * A, v, zi=m[0])), signal.lfilter([1, x], 1, m, axis=0)
signal.sosfilt(SOS, v), signal.sosfilt(SOS, [x], zi=m[:2, :2])[1], signal.lfilter(B, A, w[:, None], zi=m)[1]
z * z.conjugate() / (1 + 2j), 1 / z, z**3, z**x, z**n, abs(z), np.angle(w), w.real - w.imag
np.conj(w) * z, complex(x, n)
np.exp(1j * v), np.sqrt(w), np.log(w), cmath.polar(z), cmath.rect(x, 2), cmath.exp(z), cmath.sin(z), cmath.tanh(z)
cmath.asin(z), cmath.acos(z), cmath.atan(z), cmath.acosh(z), cmath.asinh(z), cmath.atanh(z), cmath.cos(z), z == 0
rotation(x) @ v[:2], limited(v), limited(v, limit=9), first_row(m), np.hstack(halves(v)), applied(max, x, 0)
any(each > 1 for each in v), all(v > -1), sum(a * b for a, b in zip(v, m[0])), max(abs(e) for e in v), sum(v), min(v)
[e * e for e in v], [m[i, i] for i in range(3) if i != 1], sum(1 for r in m for e in r if e > 0), sorted(v)
n in (1, 2), x in v, n not in [0, -1], float(x > 0), float(flag), int(flag) + flag, flag is True, round(x, 2), len(m)
Pair(x).length(), Pair(q=x, d=1).d, GAINS["fast"] * x, DELAYS[self.mode], Level.HIGH * n, (lambda a: a * x)(3)
int(CODES[n % 4]) - 900, CODES[n % 4] * x, CODES[n % 4] >> 2, CODES.sum()
SINGLES[n % 3] * np.float32(0.3), SINGLES[1] * x, SINGLES * v[:3]
np.uint8(np.uint8(n % 7) + np.uint8(253)), n << (n + 62), n >> 70, 10.0**n, 10**-2, 2 ** abs(n)
math.gcd(n, 6), math.log(4 + x * x, 2)
np.insert(v[:-1], 0, x), np.insert(v, n, [x, 1]), np.delete(v, n), np.take(m, [0, 5]), np.flipud(m) + np.fliplr(m)
np.triu(m) - np.tril(m, -1), np.trapezoid(v, dx=0.1), np.digitize(v, GRID), np.split(v, 2)[1], np.split(v, [1])[1]
np.cumsum(m, axis=0), np.sort(m, axis=0), np.sort(m), np.isin([n, 5], [1, 2]), np.nonzero(v > 0)[0], v.tolist()
np.select([v > 0, v < -1], [1, x]), np.c_[v, v], np.pad(v, (1, 2)), np.correlate(v, w, "same"), np.correlate(v, w)
np.nanmean(np.append(np.log(v), 1)), np.nanmin(np.append(np.log(v), 1)), np.reciprocal(v) + np.signbit(v) + np.fix(v)
np.logaddexp(v, x), np.linalg.multi_dot([m, m, w]), math.modf(x), math.dist(v[:2], (0, 1)), list(map(abs, v))
max(v, key=abs), min(range(4), key=lambda k: v[k]), np.broadcast_to(x, 3), np.float_power(2, n), x if n else 1j
round(float(n) / 200, 2), round(n / 200 + 2.665, 2), round(np.float64(n) / 200, 2), max(SINGLES[n % 3], 0.2)
sum(len(key) * gain for key, gain in GAINS.items()), np.where(v > 0, v, 1) if flag else np.where(v > x, 2, v)
np.isclose(v, v + 1e-9), np.allclose(m, m.T), math.isclose(x, x + 1e-12), np.nan_to_num(np.log(v)), np.isfinite(1 / v)
"""
STATEMENTS = [
    "self.kept = v; self.kept[1:] = self.kept[:-1]; self.put(self.kept)",
    "self.kept = v; self.kept[:-1] = self.kept[1:]; self.put(self.kept)",
    "self.kept = v; self.kept[1:] += self.kept[:-1]; self.kept = self.kept[::-1]; self.put(self.kept)",
    "self.kept = v; self.kept[:3] = m @ self.kept[:3]; self.kept *= self.kept[0]; self.put(self.kept)",
    "a = m.copy(); a += a.T; a[0] = a[:, 2]; a[[1, 2]] = a[[2, 1]]; self.put(a)",
    "a = v.copy(); b = a; b[0] = 9; a[a < 0] = 0; a[[1, 3]] += 1; self.put(b)",
    "a = m.copy(); first_row(a)[:] = x; a[a > 1] *= 2; self.put(a)",
    "a, (b, c), *rest = x, v[:2], 1, 2; p, q, r = m; self.put([a, b, c, rest[1], q[0]])",
    "a = np.zeros(3, complex); a.real = v[:3]; a += w; np.multiply(a, 2, out=a); self.put(a)",
    "a = v\nfor _ in range(n):\n    before = a\n    a = a * 0.5 + before[::-1]\nself.put(a)",
    "a, b = v + 0, v * 2\nfor _ in range(n):\n    a, b = b + 1, a\nself.put(np.hstack((a, b)))",
    "total = 0\nfor row in m:\n    total += row\nself.put(total)",
    "a = m if flag else m.T\nb = v[:2] if x > 0 else np.ones(2)\nself.put(np.append(a, b))",
    "a = np.zeros(2)\nwhile a[0] < 2:\n    a = a + np.array([0.7, x])\nself.put(a)",
    "for k in range(4):\n    if v[k] > 0.5:\n        break\nelse:\n    k = -1\nself.put(k)",
    "a = m.copy(); np.fill_diagonal(a, x); a[0].sort(); self.put(a)",
    "c = 0x12\nfor k in range(3):\n    c = ((c << 8) ^ CODES[(c >> 8 ^ n) & 3]) & 0xFFFF\nself.put(c)",
    "a = v.copy(); a.conj()[1] = 2; b = a.astype(float); b[0] = 1; np.asarray(a)[2] = 7; self.put(a)",
    "keep = np.zeros(2)\nfor k in range(3):\n    c = np.array([k, x])\n    if k == n: keep = c\nself.put(keep)",
    "a = m.copy(); a[0], a[1] = a[1], a[0]; a[1:, 1:] = a[:-1, :-1]; a -= a[0]; self.put(a)",
    "self.kept = v; self.put(self.kept * 1 + applied(lambda: self.kept.fill(1.0) or 0) + self.kept)",
    "self.kept = v\na = self.kept\nfor _ in range(n):\n    a = a * 0.5\nself.kept = a\nself.put(a + self.kept)",
    "if flag:\n    y = x\nself.put(y)",
    "s = n * 6364136223846793005 & 0x7FFFFFFFFFFFFFFF\nlow = s % 1000\ns = s / 2.0**63\nself.put([s, low])",
    "self.put([v[:k].sum() + np.zeros(k).size for k in range(4)])",
    "def scaled(a, by=2):\n    return a * by + x\nself.put(scaled(v) + scaled(1, 3))",
    "if (y := x * 2) > 1:\n    y += 1\nself.put(y)",
    "self.put(Level(n).value)",
    "self.put(v[n + 2] + int(1 / x))",
    "self.put(10 ** n)",
    "self.put(np.linalg.inv(np.diag(v[:2] * flag)))",
    """
    match self.mode:
        case Mode.OFF if flag:
            self.mode = Mode.RUN
        case Mode.RUN | Mode.TRIP if x > 0:
            self.mode = Mode.TRIP if self.mode is Mode.RUN else Mode.OFF
        case other:
            self.mode = other
    self.put([self.mode is Mode.RUN, self.mode is not Mode.OFF, self.mode in (Mode.TRIP,), self.mode == Mode.OFF])
    """,
    """
    match (n, flag):
        case (0, True):
            self.put(1)
        case (count, False) if count > 0:
            self.put(count)
        case _:
            self.put(-1)
    """,
]


def split(line):
    return [f"self.put({ast.unparse(item)})" for item in ast.parse(f"{line},", mode="eval").body.elts]


GROUPS = 4
CASES = [case for line in EXPRESSIONS.strip().split("\n") for case in split(line)] + STATEMENTS


@pytest.mark.parametrize("group", range(GROUPS))
def test_an_idiom_has_one_meaning(group):
    cases = CASES[group::GROUPS]
    ways = ThreeWays(BLOCK + dispatching([f"{NAMES}\n{textwrap.dedent(case)}" for case in cases]))
    chance, wrong = np.random.default_rng(group), []
    for which, case in enumerate(cases):
        completed = 0
        for trial in range(16):
            shapes = {"x": (), "v": 4, "m": (3, 3), "z": 2, "w": (3, 2)}
            inputs = {name: chance.normal(size=shape) for name, shape in shapes.items()}
            try:
                completed += ways.step(which=which, n=trial % 8 - 3, flag=trial % 3 > 0, **inputs)
            except AssertionError as error:
                wrong.append(f"{case}: {str(error)[:700]}")
                break
        else:
            assert completed, case
    assert not wrong, "\n".join(wrong)
