"""Circuits whose wrong answer would look plausible, against their closed forms."""

import re
from functools import partial

import numpy as np
import pytest

from tests.networks import line, scenario_of, trace
from tests.support import write


def dc_feeder(power, **tables):
    usual = {
        "network": {"type": "dc", "voltage": 400},
        "buses": {"a": {}, "b": {}},
        "grids": {"mains": {"bus": "a"}},
        "lines": {"feeder": line("a", "b", 0.05, 1e-3)},
        "shunts": {"bank": {"bus": "b", "capacitance": 1e-3}},
        "loads": {"drive": {"bus": "b", "power": power / 1.001, "response": 0}},
        "events": {"nudge": {"at": 0.01, "set": {"drive.power": power}}},
    }
    return scenario_of(0.3, 1e-4, **(usual | tables))


def ac_feeder(grid=None, **tables):
    usual = {
        "network": {"voltage": 400},
        "buses": {"a": {}, "b": {}},
        "grids": {"mains": {"bus": "a"} | (grid or {})},
        "lines": {"feeder": line("a", "b", 0.05, 1.6e-4, neutral_resistance=0.05)},
        "shunts": {"heater": {"bus": "b", "resistance": 16}},
    }
    return scenario_of(0.3, 1e-4, **(usual | tables))


@pytest.mark.parametrize("power", [6e3, 7.5e3, 8.5e3, 12e3])  # the limit is 7.96 kW
def test_an_ideal_load_has_the_right_growth_rate_close_to_its_limit(power):
    (v,) = trace(dc_feeder(power), "b.v")
    steady = 200 + np.sqrt(200**2 - 0.05 * power)
    swing = v.ravel() - steady
    energy = swing[1:-1] ** 2 - swing[2:] * swing[:-2]  # of a damped sinusoid: its envelope, squared
    rate = np.log(energy[2400] / energy[400]) / 0.4
    assert rate == pytest.approx((power / steady**2 / 1e-3 - 0.05 / 1e-3) / 2, rel=0.05)


def growth_rate(scenario):
    swing = np.diff(trace(scenario, "b.v")[0].ravel())
    energy = swing[1:-1] ** 2 - swing[2:] * swing[:-2]
    return np.log(energy[220] / energy[120]) / 0.02


def fast_feeder(storage, power, substeps=1):
    """A feeder of 0.1 ohm whose inductance and capacitance are both `storage`, so its limit is 15.9 kW."""
    scenario = dc_feeder(
        power,
        network={"type": "dc", "voltage": 400, "substeps": substeps},
        lines={"feeder": line("a", "b", 0.1, storage)},
        shunts={"bank": {"bus": "b", "capacitance": storage}},
        loads={"drive": {"bus": "b", "power": power / 1.000001, "response": 0}},
    )
    steady = 200 + np.sqrt(200**2 - 0.1 * power)
    return scenario, (power / steady**2 - 0.1) / (2 * storage)


@pytest.mark.parametrize("storage", [3e-4, 2e-4, 1e-4, 5e-5])  # 530 Hz to 3.2 kHz
@pytest.mark.parametrize("power", [14e3, 17e3, 20e3])
def test_a_fast_oscillation_grows_at_the_right_rate_or_a_warning_gives_the_step_for_that(storage, power):
    scenario, expected = fast_feeder(storage, power)
    rate = growth_rate(scenario)
    assert rate * expected > 0
    if advice := re.search(r"understates. Make network.substeps (\d+)", " ".join(scenario.warnings)):
        scenario = fast_feeder(storage, power, int(advice[1]))[0]
        rate = growth_rate(scenario)
        assert not any("understates" in warning for warning in scenario.warnings)
    if expected > 0:
        assert rate == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("response", [1e-6, 1e-5, 2e-5])
def test_a_short_response_that_the_step_would_lengthen_is_warned_of_with_its_true_growth(response):
    def feeder(substeps):
        return dc_feeder(
            22e3,
            network={"type": "dc", "voltage": 400, "substeps": substeps},
            lines={"feeder": line("a", "b", 0.1, 1.6e-4)},
            shunts={"bank": {"bus": "b", "capacitance": 2e-4}},
            loads={"drive": {"bus": "b", "power": 22e3 / 1.000001, "response": response}},
        )

    g = 22e3 / (200 + np.sqrt(200**2 - 0.1 * 22e3)) ** 2
    admittance = np.polyadd(np.polymul([2e-4, g], [response, 1]), [-2 * g])  # of the bus, times (1 + s response)
    expected = np.roots(np.polyadd(np.polymul(admittance, [1.6e-4, 0.1]), [response, 1])).real.max()
    said, factor = re.search(r"about (\S+) /s.*substeps (\d+) times", " ".join(feeder(1).warnings)).groups()
    assert float(said) == pytest.approx(expected, rel=0.005)
    assert growth_rate(feeder(int(factor))) == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize(("v_set", "power"), [(380, 7.4e3), (380, 7e3), (420, 8.6e3), (420, 9e3)])
def test_the_hidden_growth_is_that_at_the_operating_point(v_set, power):
    scenario = dc_feeder(
        power, grids={"mains": {"bus": "a", "v_set": v_set}}, loads={"drive": {"bus": "b", "power": 1}}
    )
    expected = (power / (v_set / 2 + np.sqrt(v_set**2 / 4 - 0.05 * power)) ** 2 - 0.05) / 2e-3
    said = re.findall(r"grow at about (\S+) /s", " ".join(scenario.warnings))
    assert list(map(float, said)) == pytest.approx([expected] * int(expected > 0), rel=0.005)


@pytest.mark.parametrize("feeder", [partial(dc_feeder, -2e4), ac_feeder])
def test_an_exporting_load_that_is_cut_off_takes_nothing(feeder):
    scenario = feeder(
        loads={"drive": {"bus": "b", "power": -2e4}},
        shunts={"bank": {"bus": "b", "capacitance": 1e-4}},
        events={"cut": {"at": 0.1, "set": {"feeder.closed": False}}},
    )
    (p,) = trace(scenario, "drive.p")
    assert p[990] == pytest.approx(-2e4, rel=1e-3) and p[1200:].max() < 1e-6 and abs(p[-1]) < 1e-6


def test_far_beyond_its_limit_an_ideal_load_keeps_swinging():
    scenario, _ = fast_feeder(1e-4, 40e3)
    (v,) = trace(scenario, "b.v")
    assert 200 < np.ptp(v[-500:]) < 1000


def test_an_ideal_load_without_a_capacitor_is_warned_of():
    assert any("without a capacitor" in warning for warning in dc_feeder(5e3, shunts={}).warnings)
    assert not dc_feeder(5e3, shunts={}, lines={"feeder": line("a", "b", 0.05)}).warnings


@pytest.mark.parametrize("shunts", [{}, {"bank": {"bus": "b", "capacitance": 1e-3}}])
def test_an_ideal_load_that_exports_gives_its_power(shunts):
    (p,) = trace(dc_feeder(-20e3, shunts=shunts), "drive.p")
    assert p[120:] == pytest.approx(-20e3, rel=1e-4)


@pytest.mark.parametrize(("order", "resonance_hz"), [(5, 1200), (11, 500), (13, 660), (23, 1200), (49, 2500)])
def test_a_harmonic_near_a_resonance_is_right_or_a_warning_gives_the_step_for_that(order, resonance_hz):
    capacitance, omega = 1 / (5e-4 * (2 * np.pi * resonance_hz) ** 2), 2 * np.pi * 50 * order

    def feeder(substeps):
        return ac_feeder(
            {"harmonics": {str(order): 0.01}},
            network={"voltage": 400, "substeps": substeps},
            lines={"feeder": line("a", "b", 0.05, 5e-4)},
            shunts={"bank": {"bus": "b", "capacitance": capacitance}},
        )

    advice = re.search(r"harmonics: .* Make network.substeps (\d+)", " ".join(feeder(1).warnings))
    assert bool(advice) == (order > 5)
    (v,) = trace(feeder(int(advice[1]) if advice else 1), "b.v_abc")
    amplitude = abs(np.fft.rfft(v[-200:, 0])[order]) / 100
    gain = 1 / abs(1 + (0.05 + 5e-4j * omega) * 1j * omega * capacitance)
    assert amplitude == pytest.approx(0.01 * 400 * np.sqrt(2 / 3) * gain, rel=0.06)


def test_a_ring_below_half_the_step_rate_is_warned_of_with_the_frequency_that_it_shows():
    scenario = dc_feeder(
        0,
        lines={"feeder": line("a", "b", 0.2, 1e-3)},
        shunts={"bank": {"bus": "b", "capacitance": 1.25e-6}},
        events={"nudge": {"at": 0.01, "set": {"mains.v_set": 410}}},
    )
    spectrum = abs(np.fft.rfft(trace(scenario, "b.v")[0][110:2110].ravel() - 410))
    assert 5 * spectrum.argmax() == pytest.approx(3040, abs=10)
    assert any("4.502 kHz, which this step shows at 3.041 kHz" in warning for warning in scenario.warnings)


def test_a_capacitor_behind_a_breaker_counts_for_a_hidden_instability():
    scenario = dc_feeder(
        48e3,
        buses={"a": {}, "b": {}, "c": {}},
        breakers={"switch": {"from": "b", "to": "c"}},
        loads={"drive": {"bus": "c", "power": 48e3}},
    )
    assert any("response of 20 ms hides" in warning for warning in scenario.warnings)


@pytest.mark.parametrize(("power", "shares"), [(30e3, [0, 1, 0]), (-50e3, [0, 1, 0]), (60e3, [3, 2, 1])])
def test_an_unbalanced_load_of_constant_power_draws_that_power(power, shares):
    (p,) = trace(ac_feeder(loads={"homes": {"bus": "b", "power": power, "shares": shares}}), "homes.p")
    assert p[-200:].mean() == pytest.approx(power, rel=1e-3)


@pytest.mark.parametrize(("source", "output", "resistance"), [(400, 200, 200), (200, 400, 400)])
def test_powers_are_means_in_discontinuous_conduction(source, output, resistance):
    stage = {"bus": "out", "source_bus": "feed", "rating": 5e3, "control": "voltage", "bridge": "switched"}
    stage |= {"duty": 0.3, "synchronous": False}
    stage |= {"filter_inductance": 1e-3, "filter_resistance": 0, "filter_capacitance": 1e-4}
    scenario = scenario_of(
        0.2,
        1e-4,
        network={"type": "dc"},
        buses={"feed": {"voltage": source}, "out": {"voltage": output}},
        grids={"mains": {"bus": "feed"}},
        shunts={"heater": {"bus": "out", "resistance": resistance}},
        dc_converters={"stage": stage},
    )
    k = 2 * 1e-3 / (resistance * 1e-4)
    gain = 2 / (1 + np.sqrt(1 + 4 * k / 0.3**2)) if output < source else (1 + np.sqrt(1 + 4 * 0.3**2 / k)) / 2
    for p in trace(scenario, "stage.p", "stage.p_dc", "mains.p"):
        assert p[-1] == pytest.approx((gain * source) ** 2 / resistance, rel=0.01)


@pytest.mark.parametrize(("source", "output"), [(400, 200), (200, 400)])
@pytest.mark.parametrize("synchronous", [False, True])
def test_the_loss_at_light_load_is_the_energy_that_does_not_arrive(source, output, synchronous):
    stage = {"bus": "out", "source_bus": "feed", "rating": 5e3, "control": "voltage", "bridge": "switched"}
    stage |= {"duty": 0.3, "synchronous": synchronous}
    stage |= {"filter_inductance": 1e-3, "filter_resistance": 1, "filter_capacitance": 1e-4}
    tables = {
        "buses": {"feed": {"voltage": source}, "out": {"voltage": output}},
        "grids": {"mains": {"bus": "feed"}},
        "shunts": {"heater": {"bus": "out", "resistance": output}},
        "dc_converters": {"stage": stage},
    }
    fine = scenario_of(0.2, network={"type": "dc", "substeps": 400}, **tables)  # the difference needs more digits
    supplied, v = (wave[-1] for wave in trace(fine, "mains.p", "stage.v_samples"))
    (loss,) = trace(scenario_of(0.2, network={"type": "dc"}, **tables), "stage.loss")
    assert loss[-1] == pytest.approx(supplied - (v**2).mean() / output, rel=0.005)


@pytest.mark.parametrize(("source", "output"), [(400, 200), (200, 400)])
@pytest.mark.parametrize("control", ["voltage", "power"])
def test_the_shipped_controller_regulates_in_discontinuous_conduction(source, output, control):
    stage = {"bus": "out", "source_bus": "feed", "rating": 5e3, "control": control, "bridge": "switched"}
    stage |= {"synchronous": False, "filter_inductance": 1e-3, "dead_time": 1e-6}
    grids = {"mains": {"bus": "feed"}}
    if control == "power":
        stage["p_set"], grids["sink"] = 100, {"bus": "out"}
    scenario = scenario_of(
        0.4,
        1e-4,
        network={"type": "dc"},
        buses={"feed": {"voltage": source}, "out": {"voltage": output}},
        grids=grids,
        loads={"heater": {"bus": "out", "power": 2e3, "model": "impedance"}},
        dc_converters={"stage": stage},
        events={"light": {"at": 0.05, "set": {"heater.power": 100}}},
    )
    v, p = trace(scenario, "out.v", "stage.p")
    assert v[-500:] == pytest.approx(output, rel=1e-3)
    assert p[-500:] == pytest.approx(100, rel=0.02)


def test_an_mmc_gives_its_reactive_power_at_the_bus():
    scenario = scenario_of(
        0.3,
        1e-4,
        network={"voltage": 11e3},
        buses={"a": {}, "b": {}, "link": {"type": "dc", "voltage": 22e3}},
        lines={"feeder": line("a", "b", 0.1, 3e-3)},
        grids={"mains": {"bus": "a"}, "rectifier": {"bus": "link"}},
        mmcs={"unit": {"ac_bus": "b", "dc_bus": "link", "rating": 10e6, "n": 20, "p_set": 6e6, "q_set": 2e6}},
    )
    (q,) = trace(scenario, "unit.q")
    assert q[-1000:].mean() == pytest.approx(2e6, abs=5e4)


ON_TRIP = {"when": {"signal": "guard.closed", "equals": False}, "set": {"mains.online": False}}


def relay(**keys):
    return {"blocks": {"guard": {"kind": "relay", "v_nominal": 400, "v_abc": "b.v_abc"} | keys}}


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"grid": {"harmonics": {"5": 4}}}, 'write "4 %"'),
        ({"grid": {"magnitude": 50}}, 'write "50 %"'),
        (relay(i_pickup=100), "i_pickup: this has no effect without i_abc"),
        (relay(under_voltage_delay=0.2), "without under_voltage"),
        (relay(close=True) | {"events": {"act": ON_TRIP}}, "never closes"),
        (relay(f_nominal=60), "Give f_nominal = 50"),
    ],
)
def test_a_setting_that_does_something_else_is_warned_of(tables, words):
    (warning,) = ac_feeder(**tables).warnings
    assert words in warning


@pytest.mark.parametrize(("phases", "end", "words"), [(1, 0.3, []), (1, 0.1, ["ends at"]), (3, 0.1, ["ends at"])])
def test_a_recording_must_cover_the_whole_run(tmp_path, phases, end, words):
    write(tmp_path / "wave.csv", f"t,v\n0,1\n{end},2\n")
    column = {"file": str(tmp_path / "wave.csv"), "column": "v"}
    warnings = ac_feeder(profiles={f"p{k}": column | {"signal": f"mains.e_abc[{k}]"} for k in range(phases)}).warnings
    assert len(warnings) == len(words)
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))
