"""What the loop computes: order, rates, delays, sensors, the schedule and the guards."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridstep_core.assembly import Assembly, Trip
from gridstep_core.block import Block
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, outlet, param, state
from gridstep_core.loop.outcome import describe_fault
from gridstep_core.loop.program import Program
from gridstep_core.loop.ring import take_rows
from tests.blocks import Clock, Gain, Integrator, Troubled, Vector, Wave
from tests.support import simulate

both_modes = pytest.mark.parametrize("interpreted", [False, True])


def assemble(*wires, step_s=1.0, **blocks):
    assembly = Assembly(step_s)
    for name, block in blocks.items():
        assembly.add(name, *(block if isinstance(block, tuple) else (block,)))
    for source, target in wires:
        assembly.wire(assembly.signal(source), assembly.signal(target))
    return assembly


@given(st.integers(1, 5), st.integers(0, 6), st.booleans())
def test_rate_delay_and_order(every, delay, reader_first):
    blocks = {"a": (Clock(), every, delay), "b": Gain()}
    assembly = assemble(("a.now", "b.u"), **dict(sorted(blocks.items(), reverse=reader_first)))
    _, own, seen = simulate(assembly, 20, "a.now", "b.y")
    steps = np.arange(20)
    assert np.array_equal(own, steps // every * every)
    assert np.array_equal(seen, np.maximum(steps - delay - reader_first, 0) // every * every)


def test_a_delayed_outlet_starts_at_its_safe_value():
    _, seen = simulate(assemble(("a.y", "b.u"), a=(Gain(u=5), 1, 2), b=Gain()), 4, "b.y")
    assert seen.tolist() == [-1, -1, 5, 5]


@both_modes
def test_a_plant_shows_its_state_at_each_instant(interpreted):
    assembly = assemble(("plant.x", "meter.u"), meter=Gain(), plant=Integrator(u=1))
    assembly.schedule.add_event(assembly.changeable("plant.u"), 3, 10)
    _, x, seen = simulate(assembly, 6, "plant.x", "meter.y", interpreted=interpreted)
    assert x.tolist() == seen.tolist() == [0, 1, 2, 3, 13, 23]


def test_times_are_the_decimal_ones():
    assembly = assemble(step_s=0.1, a=Clock(), b=Gain(u=0))
    assembly.schedule.add_event(assembly.changeable("b.u"), 0.1 * 3, 1)
    _, now, y = simulate(assembly, 5, "a.now", "b.y")
    assert now.tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    assert y.tolist() == [0, 0, 0, 1, 1]


@both_modes
def test_a_ramp_starts_from_where_the_last_one_had_got_to(interpreted):
    assembly = assemble(a=Gain(u=2))
    for at, value, ramp in ((1, 10, 4), (3, 0, 3), (7.5, 9, 0), (500, 1, 0)):
        assembly.schedule.add_event(assembly.changeable("a.u"), at, value, ramp)
    _, y = simulate(assembly, 10, "a.y", interpreted=interpreted)
    assert y.tolist() == [2, 2, 4, 6, 4, 2, 0, 0, 9, 9]


@given(st.lists(st.integers(-20, 140), min_size=1, max_size=12, unique=True), st.booleans())
def test_profiles(quarters, hold):
    times = np.sort(quarters) / 4
    values = np.sin(times)
    assembly = assemble(a=Gain(u=99))
    assembly.schedule.add_profile(assembly.changeable("a.u"), times, values, hold)
    _, y = simulate(assembly, 30, "a.y")
    held = values[np.maximum(np.searchsorted(times, np.arange(30), side="right") - 1, 0)]
    assert y == pytest.approx(held if hold else np.interp(np.arange(30), times, values))


def test_a_sensor_on_one_element_changes_that_element_for_readers_only():
    assembly = assemble(("a.y", "b.u"), a=Vector(u=[1, 0.5, 0.25]), b=Vector())
    assembly.add_sensor("meter", assembly.signal("a.y[1]"), offset=3)
    _, truth, seen = simulate(assembly, 1, "a.y", "b.u")
    assert (truth.tolist(), seen.tolist()) == ([[1, 2, 4]], [[1, 5, 4]])


def test_a_sensor_samples_holds_and_delays():
    assembly = assemble(("plant.x", "b.u"), b=Gain(), plant=Integrator(u=1))
    assembly.add_sensor("meter", assembly.signal("plant.x"), every_steps=2, delay_steps=1)
    assert simulate(assembly, 6, "b.y")[1].tolist() == [0, 0, 0, 2, 2, 4]


@pytest.mark.parametrize(
    ("source", "target", "says"),
    [
        ("w.y", "g.u", "has unit A, but g.u needs V"),
        ("v.y", "g.u", r"has shape \(3,\), but g.u needs \(\)"),
        ("g.gain", "t.trouble", "has type float64"),
        ("g.y", "g.gain", "only an inlet"),
        ("v.y[3]", "g.u", "indices start at 0"),
        ("v.yy", "g.u", "Did you mean 'v.y'"),
    ],
)
def test_bad_wires(source, target, says):
    with pytest.raises(InputError, match=says):
        assemble((source, target), w=Wave(amplitudes=0), g=Gain(), v=Vector(), t=Troubled())


@pytest.mark.parametrize(
    ("target", "says"), [("b.u", "is wired"), ("b.y", "is computed"), ("b.unused", "only read before")]
)
def test_an_event_that_would_do_nothing_is_refused(target, says):
    with pytest.raises(InputError, match=says):
        assemble(("a.now", "b.u"), a=Clock(), b=Gain()).changeable(target)


@both_modes
def test_an_infinity_stops_the_run_before_anything_reads_it(interpreted):
    assembly = assemble(("a.y[2]", "b.u"), a=Vector(u=1), b=Gain())
    assembly.schedule.add_event(assembly.changeable("a.u[2]"), 7, 0)
    program, y, seen = simulate(assembly, 20, "a.y[2]", "b.u", record_every_steps=5, interpreted=interpreted)
    assert describe_fault(program) == "Block 'a' at t = 7 s: a.y[2] is infinite."
    assert (y.tolist(), seen.tolist()) == ([1, 1, math.inf], [1, 1, 1])


@pytest.mark.parametrize(
    ("trouble", "interpreted", "says"),
    [
        (1, False, "the fuse has blown."),
        (2, False, "an index lies outside its array"),
        (3, False, "the step raised ValueError"),
        (4, False, "a.hidden is NaN"),
        (2, True, "IndexError"),
        (3, True, "ValueError: no good"),
    ],
)
def test_faults_name_block_and_time(trouble, interpreted, says):
    assembly = assemble(a=Troubled())
    assembly.schedule.add_event(assembly.changeable("a.trouble"), 3, trouble)
    program, y = simulate(assembly, 9, "a.y", interpreted=interpreted)
    assert describe_fault(program).startswith("Block 'a' at t = 3 s: ")
    assert says in describe_fault(program)
    assert ("blocks.py:" in describe_fault(program)) == (trouble in (2, 3))
    assert len(y) == 4


def test_a_trip():
    assembly = assemble(a=Clock())
    assembly.add_trip(Trip("late", assembly.signal("a.now"), -math.inf, 40.0))
    program, now = simulate(assembly, 99, "a.now")
    assert describe_fault(program) == "Trip 'late' in block 'a' at t = 41 s: a.now is 41 V, above 40 V."
    assert now[-1] == 41


def test_a_free_run_waits_for_the_reader_and_the_warm_up_leaves_no_trace():
    program, calls = simulate(assemble(a=Clock()), 300_000, "a.calls")
    assert len(program.ring) < 300_000
    assert np.array_equal(calls, np.arange(1, 300_001))


def test_a_real_time_run_drops_and_counts_what_nobody_reads():
    assembly = assemble(a=Clock())
    program = Program(assembly, 300_000, [assembly.signal("a.calls")])
    clock = np.zeros(3, np.int64)
    program.loop.realtime, program.loop.simulated_clock = True, clock.ctypes.data
    program.run()
    rows = take_rows(program.loop, program.ring, 300_000)
    assert program.loop.dropped_rows == 300_000 - len(rows) > 0
    assert np.array_equal(rows[:, 1], np.arange(len(rows)) + 1)


class Row(Block):
    kind = "row"
    place: int = param("", "Element that becomes a NaN: of the outlet, or after it of the state")
    y: Floats = outlet("", "Outputs", shape=6)
    x: Floats = state("", "States", shape=2)

    def step(self):
        if self.place < 6:
            self.y[self.place] = math.nan
        else:
            self.x[self.place - 6] = math.nan


@pytest.mark.parametrize("place", range(8))
def test_a_nan_is_found_everywhere_but_in_the_idle_part_of_an_outlet(place):
    assembly = assemble(a=Row(place=place))
    y = assembly.signal("a.y")
    assembly.tasks["a"].idle = replace(y, data=y.data[2:5])
    program, _ = simulate(assembly, 3, "a.place")
    assert bool(describe_fault(program)) == (place not in (2, 3, 4))
