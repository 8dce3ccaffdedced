"""The relay on waveforms whose answers are known."""

import numpy as np
import pytest

from controller.protection.relay import Cause, Relay
from gridstep_core.errors import InputError
from tests.support import compiled

DT, SEQUENCE = 5e-4, 2 * np.pi * np.arange(3) / 3


def wave(t, rms, frequency=50.0, angle=0.0):
    return np.sqrt(2) * np.asarray(rms) * np.cos(2 * np.pi * frequency * t + angle - SEQUENCE)


def first_change(relay, duration, **inputs):
    """The time at which the breaker moves, or None. Each input is a function of time."""
    step = compiled(relay, DT)
    start = bool(relay.closed)
    for t in np.arange(0, duration, DT):
        relay.t = t
        for name, value in ({"v_abc": lambda t: wave(t, 230.94)} | inputs).items():
            setattr(relay, name, value(t))
        step()
        if relay.closed != start:
            return t
    return None


@pytest.mark.parametrize(
    ("curve", "multiple", "seconds"),
    [
        ("standard_inverse", 2, 10.03),
        ("standard_inverse", 10, 2.97),
        ("very_inverse", 4, 4.5),
        ("extremely_inverse", 3, 10.0),
        ("long_time_inverse", 13, 10.0),
        ("definite_time", 1.5, 1.0),
    ],
)
def test_overcurrent_follows_its_curve(curve, multiple, seconds):
    relay = Relay(v_nominal=400, i_pickup=100, curve=curve, time_multiplier=0.1)
    tripped = first_change(relay, 2, i_abc=lambda t: wave(t, [90, 100 * multiple if t > 0.1 else 90, 90]))
    assert 0 <= tripped - 0.1 - 0.1 * seconds < 0.021 and relay.cause == Cause.OVERCURRENT


@pytest.mark.parametrize(
    ("rms", "frequency", "cause"),
    [
        ([230, 190, 230], 50, Cause.UNDER_VOLTAGE),
        ([230, 230, 260], 50, Cause.OVER_VOLTAGE),
        (230, 48.9, Cause.UNDER_FREQUENCY),
        (230, 51.1, Cause.OVER_FREQUENCY),
        ([205, 230, 248], 49.1, Cause.NONE),
    ],
)
def test_voltage_and_frequency_trip_after_their_delay(rms, frequency, cause):
    relay = Relay(v_nominal=400, under_voltage=0.85, over_voltage=1.1, under_frequency=49, over_frequency=51)
    tripped = first_change(relay, 0.6, v_abc=lambda t: wave(t - 0.2, rms, frequency) if t > 0.2 else wave(t, 230))
    assert relay.cause == cause and (0.3 < tripped < 0.341 if cause else tripped is None)


def test_a_short_sag_a_phase_jump_and_harmonics_do_not_trip_it():
    def voltage(t):
        return wave(t, 50 if 0.2 < t < 0.27 else 230, angle=0.5 * (t > 0.4)) + wave(t, 40, 250)

    relay = Relay(v_nominal=400, under_voltage=0.85, over_voltage=1.01, under_frequency=49.8, over_frequency=50.2)
    assert first_change(relay, 0.7, v_abc=voltage) is None


def test_it_measures_at_60_hz_where_a_cycle_is_no_whole_number_of_steps():
    relay = Relay(v_nominal=400, f_nominal=60, i_instantaneous=500)
    inputs = {"v_abc": lambda t: wave(t, 220, 59.7), "i_abc": lambda t: wave(t, 900 if t > 0.3 else 10, 59.7)}
    assert 0.3 < first_change(relay, 0.4, **inputs) < 0.317 and relay.cause == Cause.INSTANTANEOUS
    assert relay.v == pytest.approx(220 * np.sqrt(3), rel=1e-3) and relay.frequency == pytest.approx(59.7, abs=2e-3)


@pytest.mark.parametrize(
    ("rms", "slip", "closes"), [(230, 0.08, True), (230, 0.15, False), (210, 0.08, False), (0, 0, False)]
)
def test_it_closes_only_in_step(rms, slip, closes):
    relay = Relay(v_nominal=400, starts_closed=False, close=True)
    closed = first_change(relay, 1.5, v_other_abc=lambda t: wave(t, rms, 50 + slip, -np.radians(30)))
    assert closed == (pytest.approx(20 / 360 / slip + 0.1, abs=0.002) if closes else None)


def test_it_closes_onto_a_dead_side_if_allowed_and_does_not_pump_on_a_fault():
    relay = Relay(v_nominal=400, starts_closed=False, close=True, closes_onto_dead=True, i_instantaneous=500)
    step, states = compiled(relay, DT), []
    for t in np.arange(0, 0.3, DT):
        relay.t, relay.v_abc, relay.i_abc = t, wave(t, 230), wave(t, 2000 * relay.closed)
        step()
        states.append(int(relay.closed))
    assert np.abs(np.diff(states)).sum() == 2 and relay.cause == Cause.INSTANTANEOUS


@pytest.mark.parametrize(
    "other",
    [
        lambda t: wave(t, 230)[::-1],
        lambda t: wave(t, [120, 0, 0]),
        lambda t: wave(t, 10 if 0.1 < t < 0.18 else 230, angle=np.pi),
    ],
    ids=["two phases swapped", "one phase live", "a short sag"],
)
def test_a_live_side_does_not_pass_for_dead(other):
    relay = Relay(v_nominal=400, starts_closed=False, close=True, closes_onto_dead=True)
    assert first_change(relay, 0.4, v_other_abc=other) is None


@pytest.mark.parametrize(
    ("own", "other", "closes"),
    [
        ([0, 1, 1], [1, 0, 1], False),
        ([1, 1, 1], [1.06, 0.97, 0.97], False),
        ([1, 1, 1], [1.04, 0.98, 0.98], True),
        ([1, 1, 1], [1, np.exp(0.1j), np.exp(-0.1j)], False),
        ([1.2, 0.8, 1], [1.2, 0.8, 1], True),
    ],
)
def test_each_phase_must_match_across_the_breaker(own, other, closes):
    relay = Relay(v_nominal=400, starts_closed=False, close=True)
    closed_at = first_change(
        relay,
        0.4,
        v_abc=lambda t: wave(t, 230.94 * np.abs(own)),
        v_other_abc=lambda t: wave(t, 230.94 * np.abs(other), angle=0.15 + np.angle(other)),
    )
    assert abs(relay.v_difference) < 2 and abs(relay.angle_difference - 0.15) < 0.01  # the sequences alone would close
    assert (closed_at is not None) == closes


@pytest.mark.parametrize("keys", [{"over_voltage": 0.1}, {"under_frequency": 59}, {"f_nominal": 400}])
def test_settings_that_would_always_trip_are_refused(keys):
    with pytest.raises(InputError):
        compiled(Relay(v_nominal=400, **keys), DT)
