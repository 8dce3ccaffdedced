"""What `setup` leaves on a block: it becomes state, it can be recorded, and every way of running sees the same."""

import numpy as np
import pytest

from gridstep import InputError
from gridstep_core.compiler import compile_step, describe_raise, run_step
from tests.firmware_ports.c_support import user_block
from tests.language.ways import ThreeWays
from tests.support import run, write

OBJECTS = """
    from dataclasses import dataclass
    from typing import NamedTuple

    class Stage(enum.Enum):
        IDLE = enum.auto()
        BUSY = enum.auto()

    class Gains(NamedTuple):
        kp: float
        order: int

    @dataclass(slots=True)
    class Integrator:
        gain: float
        total: float = 0

        def __call__(self, rate):
            self.total += self.gain * rate
            return self.total

    class Leaky(Integrator):
        leak = 0.5

        def __call__(self, rate):
            self.total *= self.leak
            return super().__call__(rate)

        @property
        def doubled(self):
            return 2 * self.total

    class It(Block):
        kind = "it"
        aliases = {"sum": ("real.total", "V"), "turning": "turn.total.imag"}
        order: int = param("", "", default=2, fixed=True)
        u: float = inlet("", "", default=1.0)
        y: Floats = outlet("", "", shape=8)
        steps = 0

        def setup(self):
            self.real, self.turn, self.rows = Integrator(0.5), Integrator(1), Integrator(2.0)
            self.same = self.real
            self.bank = [Leaky(gain) for gain in (1, 2, 3)]
            self.gains, self.table = Gains(0.25, int(self.order)), {"limit": math.inf}
            self.history, self.counts = [0.0] * 3, np.array([1, 65535], np.uint16)
            self.stage = Stage.IDLE

        def step(self):
            self.steps += 1
            self.history[self.steps % 3] = self.u
            self.stage = Stage.BUSY if self.stage is Stage.IDLE else Stage.IDLE
            self.y[0] = self.real(self.u) + self.same(self.u)
            self.y[1] = abs(self.turn(1j * self.u + 1))
            self.y[2:4] = self.rows(np.array([self.u, 1.0]))
            self.y[4] = sum(each(self.u) for each in self.bank)
            for k in range(len(self.bank)):
                self.y[5] += self.bank[k].doubled
            self.y[6] = min(self.gains.kp * np.ones(self.gains.order).sum(), self.table["limit"])
            self.y[7] = sum(self.history) + (self.counts[0] - self.counts[1])
"""


def test_objects_widen_share_and_mean_the_same_everywhere():
    ways = ThreeWays(OBJECTS)
    for u in (1.0, -0.5, 3.0):
        assert ways.step(u=u)
    block = ways.compiled.block
    assert (block.real.total, block.turn.total, block.steps) == (3.5, 3 + 3.5j, 3)
    assert block.rows.total.tolist() == [7, 6]
    assert block.stage.name == "BUSY"
    assert block.y[6:].tolist() == [0.5, 3.5 - 65534]


@pytest.mark.parametrize("python", [False, True])
def test_state_is_recorded_and_instances_keep_their_own_constants(python):
    user_block(OBJECTS)
    scenario = """
        format = 1
        run = { step = "1 ms", duration = "3 ms" }
        blocks.a = { kind = "it", file = "blocks.py" }
        blocks.b = { kind = "it", file = "blocks.py", order = 4, u = 2 }
        record.signals = ["a.real.total", "b.sum", "a.turning", "a.turn.total", "b.bank.1.total", "a.y", "b.y"]
    """
    result = run(write("s.toml", scenario), python=python)
    assert result["a.real.total"][:3].tolist() == result["a.turning"][:3].tolist() == [1, 2, 3]
    assert result["b.sum"][:3].tolist() == [2, 4, 6]
    assert result["a.turn.total"][1].tolist() == [2, 2]
    assert result["b.bank.1.total"][:3].tolist() == [4, 6, 7]
    assert (result["a.y"][0, 6], result["b.y"][0, 6]) == (0.5, 1.0)


CHOICES = """
    class Sum:
        def __init__(self): self.total, self.last = 0.0, None
        def __call__(self, u):
            self.total += u if self.last is None else 0.5 * (u + self.last)
            self.last = u
            return self.total

    class Peak:
        def __init__(self): self.total = -1.0
        def __call__(self, u):
            self.total = max(self.total, u)
            return self.total

    def first_above(values, limit):
        for place, value in enumerate(values):
            if value > limit:
                return place

    class It(Block):
        kind = "it"
        u: float = inlet("", "")
        n: int = inlet("", "")
        y: Floats = outlet("", "", shape=6)

        def setup(self):
            self.laws, self.before, self.since = [Sum(), Peak(), Sum()], None, 0.0

        def step(self):
            now = self.u * np.array([1.0, -2.0, 3.0])
            if self.before is None:
                self.before = now
            self.y[0], self.before = (now - self.before).sum(), now
            self.y[1] = self.laws[self.n](self.u)
            law = self.laws[0] if self.u > 0 else self.laws[1]
            law.total *= 0.5
            self.y[2] = (math.sin if self.n else math.cos)(law.total)
            best = None
            for value in now:
                if value > 0 and (best is None or value < best):
                    best = value
            self.y[3] = best or -1
            place = first_above(now, 1.0)
            self.y[4] = -1 if place is None else now[place]
            self.since = None if self.n == 1 else self.u
            self.y[5] = self.since is None
"""


def test_none_and_a_choice_of_objects():
    ways, chance = ThreeWays(CHOICES), np.random.default_rng(0)
    assert ways.compiled.block.before is None
    for step in range(40):
        assert ways.step(u=chance.normal() * (step % 7 > 0), n=chance.integers(-3, 3))
    assert ways.compiled.block.before.shape == (3,)


HIDDEN = """
    from types import SimpleNamespace
    from scipy import signal

    class Side(enum.IntEnum):
        LEFT, RIGHT = 1, 2

    class It(Block):
        kind = "it"
        side: Side = param("", "", default="left", fixed=True)
        pole: float = param("", "", default=0.5, fixed=True)
        u: float = inlet("", "")
        y: Floats = outlet("", "", shape=5)

        def setup(self):
            self.chosen, self.sides = self.side, [self.side, self.side]
            self.system = signal.StateSpace([[self.pole]], [[1]], [[1]], [[0]], dt=1)
            self.__memory = SimpleNamespace(total=0.0)
            self.doubled = lambda: 2 * self.u
            self.harmonics = [(0, 0.5), (1, 2.0)]

        def step(self):
            self.__memory.total += self.u
            self.y[:4] = self.chosen + self.sides[1], self.system.A[0, 0], self.__memory.total, self.doubled()
            self.y[4] = sum(gain * self.y[place] for place, gain in self.harmonics)
"""


@pytest.mark.parametrize(("side", "pole"), [(1, 0.5), (2, 0.5), (2, 0.5 + 1e-12)])
def test_no_value_from_setup_stays_behind_in_cached_code(side, pole):
    ways = ThreeWays(HIDDEN, side=side, pole=pole)
    assert ways.step(u=1.0) and ways.step(u=3.0)
    assert ways.compiled.block.y.tolist() == [2 * side, pole, 4, 6, side + 2 * pole]


def test_numba_gets_no_step_with_an_is_that_it_would_get_wrong():
    step = "try: self.y = self.seed is self.fault\n            except Exception: pass"
    with pytest.raises(InputError, match="`try` is not supported"):
        compile_step(user_block(SIMPLE.format("pass", step)))


def test_flags_and_the_signature_of_a_jitted_helper():
    source = """
        from numba import njit

        @njit("int64(float32)")
        def whole(x):
            return 10 * x

        class Alarm(enum.Flag):
            HIGH, HOT = 1, 2

        class It(Block):
            kind = "it"
            u: float = inlet("", "")
            y: float = outlet("", "")

            def setup(self):
                self.alarms = Alarm.HIGH

            def step(self):
                self.alarms |= Alarm.HOT
                self.y = whole(self.u) + 0.5 * (Alarm.HIGH in self.alarms)
    """
    ways = ThreeWays(source)
    assert ways.step(u=0.37) and ways.compiled.block.y == 3.5


def test_a_named_tuple_is_state():
    source = """
        from typing import NamedTuple

        class Point(NamedTuple):
            v: float = 0
            count: int = 0

        class Tracker:
            def __init__(self): self.best = Point()

        class It(Block):
            kind = "it"
            u: float = inlet("", "")
            y: float = outlet("", "")

            def setup(self):
                self.last, self.tracker = Point(), Tracker()

            def step(self):
                before, self.last = self.last, Point(self.u, self.last.count + 1)
                if self.u > self.tracker.best.v:
                    self.tracker.best = self.last
                self.y = self.u - before.v
    """
    ways = ThreeWays(source)
    assert all(ways.step(u=u) for u in (0.5, 2.5, 1.5))
    block = ways.compiled.block
    assert (block.last, block.tracker.best, block.y) == ((1.5, 3), (2.5, 2), -1)


NAMED_TUPLES = """
    from dataclasses import dataclass
    from typing import NamedTuple

    class Point(NamedTuple):
        v: float = 0
        p: float = 0.0

    @dataclass(slots=True)
    class Tracker:
        best: Point = Point()

    class It(Block):
        kind = "it"
        u: float = inlet("", "")
        y: Floats = outlet("", "", shape=4)

        def setup(self):
            self.last, self.tracker = Point(1, 2), Tracker()

        def step(self):
            before = self.last
            self.last = Point(self.last.p + self.u, self.last.v)
            if self.last.v > self.tracker.best.v:
                self.tracker.best = self.last._replace(p=self.u)
            self.y[:] = before.v, *sorted(self.last, key=abs, reverse=True), self.tracker.best.p
"""


def test_a_named_tuple_is_state_that_can_be_assigned_whole():
    ways = ThreeWays(NAMED_TUPLES)
    assert ways.step(u=0.5) and ways.step(u=-4.0)
    for block in (ways.python.block, ways.compiled.block):
        assert (block.last, block.tracker.best) == ((-3, 2.5), (2.5, 0.5))
        assert block.y.tolist() == [2.5, -3, 2.5, 0.5]


def test_a_long_chain_of_branches():
    branches = "".join(f"\n            elif self.seed == {n}: self.y = {n}.5" for n in range(300))
    ways = ThreeWays(SIMPLE.format("pass", f"if self.seed < 0: pass{branches}"))
    assert ways.step(seed=299) and ways.compiled.block.y == 299.5


SIMPLE = """
    class Box:
        def __init__(self): self.x = 0.0
    SHARED = Box()
    class It(Block):
        kind = "it"
        u: Floats = inlet("", "", shape=2, default=1.0)
        y: float = outlet("", "")
        def setup(self):
            {}
        def step(self):
            {}
"""


@pytest.mark.parametrize(
    ("setup", "step", "says"),
    [
        ("self.a = self.b = np.zeros(2)", "self.a[0] += 1; self.y = self.b[0]", "same memory"),
        ("self.a, self.b = np.zeros(2), np.ones(2)", "self.a = self.b; self.b += 1", "one array"),
        ("self.first = self.u[:1]", "self.y = self.first[0]", "same memory"),
        ("self.mode = 'idle'", "self.mode = 'run'", "Make an Enum"),
        ("self.a, self.b = np.zeros(2), np.ones(2)", "self.a, self.b = self.b, self.a", r"`.copy\(\)`"),
        ("self.a = np.zeros(2)", "self.a = np.append(self.a, 1.0)", r"shape \(2,\)"),
        ("self.a = [0.0, 1.0]", "self.y = (2 * self.a)[0]", "np.array"),
        ("self.a = np.zeros(2)", "new = 2 * self.u; self.a = new; new[0] = 0", r"Assign a `.copy\(\)`"),
        ("self.a = np.zeros(2)", "new = 2 * self.u; self.a = new; self.a[0] = 0; self.y = new[0]", "overwritten"),
        ("self.a = [0.0, 1.0]", "old = self.a[:]; self.a[0] = 5; self.y = old[0]", r"`.copy\(\)`"),
        ("self.a = [0.0, 1.0]", "self.a = [self.y] + self.a[:-1]", "Shift it in place"),
        ("self.a = 1.0", "self.y = self.a * hasattr(self, 'last')", "None in `setup`"),
        ("self.a = 2.0", "items = (self.a * x for x in self.u); self.y = sum(items) + sum(items)", "only once"),
        ("from gridstep.control import PI; self.pi = PI(1, 1)", "self.pi(self.u, 1.0)", "PI cannot take an array"),
        ("pass", "SHARED.x += 1", "Keep what changes on self"),
    ],
)
def test_what_fixed_memory_cannot_honour_is_refused(setup, step, says):
    with pytest.raises(InputError, match=says):
        compile_step(user_block(SIMPLE.format(setup, step)))


def test_a_nan_in_undeclared_state_stops_the_run():
    record = user_block(SIMPLE.format("self.box, self.limit = Box(), math.inf", "self.box.x = 0 * self.limit"))
    assert np.isfinite(record.watched).all()
    run_step(record)()
    assert np.isnan(record.watched).any()


def test_a_fault_names_the_authors_line_and_its_reason():
    record = user_block(SIMPLE.format("self.a = np.zeros((2, 2))", "self.y = np.linalg.solve(self.a, self.u)[0]"))
    run_step(record)()
    assert describe_raise(record).endswith("blocks.py:12: the matrix is singular.")


def test_an_outlet_starts_apart_from_its_safe_value():
    source = """
        class It(Block):
            kind = "it"
            rating: float = param("VA", "", default="2 kVA")
            z: complex = param("ohm", "", default="3-4j mohm")
            closed: bool = outlet("", "", safe=False, initial=True)
            share: float = outlet("pu", "", safe=0.0, initial="50 %")
    """
    block = user_block(source).block
    assert (block.closed, block.share, block.rating, block.z) == (True, 0.5, 2000, 0.003 - 0.004j)
    assert (block.fields["closed"].safe, block.fields["share"].safe) == (False, 0.0)
