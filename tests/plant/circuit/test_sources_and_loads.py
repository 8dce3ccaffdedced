"""The programmable grid, recorded waveforms, three-wire and single-phase units, and loads that misbehave."""

import struct
from pathlib import Path

import numpy as np
import pytest

from gridstep_core.errors import InputError
from tests.networks import line, scenario_of, trace
from tests.support import write

PEAK, SEQUENCE = 400 * np.sqrt(2 / 3), 2 * np.pi * np.arange(3) / 3


def site(duration, events=(), grid=None, step=1e-4, **tables):
    """A grid, a line and the bus `b`. Events are (time, ramp, values)."""
    usual = {
        "network": {"voltage": 400},
        "buses": {"a": {}, "b": {}},
        "grids": {"mains": {"bus": "a"} | (grid or {})},
        "lines": {"feeder": line("a", "b", 0.05, 3e-4, neutral_resistance=0.05)},
        "shunts": {"heater": {"bus": "b", "resistance": 16}},
        "events": {f"e{k}": {"at": at, "ramp": ramp, "set": values} for k, (at, ramp, values) in enumerate(events)},
    }
    return scenario_of(duration, step, **(usual | tables))


def test_the_grid_gives_the_waveform_that_it_is_programmed_to():
    events = [
        (0.02, 0, {"mains.magnitude": [1, 0.5, 0.2]}),
        (0.04, 0, {"mains.phase": ["30 deg", 0, -0.2], "mains.harmonics[3]": 0.02}),
        (0.06, 0.1, {"mains.f_set": 45}),
    ]
    (v,) = trace(site(0.2, events, {"harmonics": {"5": "6 %", "50": 0.01}}), "a.v_abc")
    t = 1e-4 * np.arange(2000)[:, None]
    is_sagged, has_jumped = t > 0.02005, t > 0.04005
    theta = 2 * np.pi * 1e-4 * np.cumsum(np.interp(t - 1e-4, [0.06, 0.16], [50, 45]), axis=0) - 2 * np.pi * 50e-4
    x = theta - SEQUENCE + has_jumped * np.array([np.pi / 6, 0, -0.2])
    wanted = np.where(is_sagged, [1, 0.5, 0.2], 1) * np.cos(x) + 0.06 * np.cos(5 * x) + 0.01 * np.cos(50 * x)
    assert v == pytest.approx(PEAK * (wanted + has_jumped * 0.02 * np.cos(3 * x)), abs=0.01)


def test_a_jump_of_the_grid_leaves_no_ringing_in_a_capacitor():
    bank = {"bank": {"bus": "a", "capacitance": 1e-4}}
    (i,) = trace(site(0.04, [(0.013, 0, {"mains.phase": 1.0})], shunts=bank), "mains.i_abc")
    assert np.abs(i[135:]).max() == pytest.approx(PEAK * 100 * np.pi * 1e-4, rel=0.02)


def test_a_long_sag_is_no_collapse():
    scenario = site(0.6, [(0.01, 0, {"mains.magnitude": 0.3})], loads={"drive": {"bus": "b", "power": 1e4}})
    assert trace(scenario, "b.v")[0][-1] == pytest.approx(120, rel=0.02)


def test_a_harmonic_above_half_the_step_rate_is_warned_of():
    assert "order 25 is above" in site(0.02, [(0.01, 0, {"mains.harmonics[25]": 0.01})], step=5e-4).warnings[0]


def test_a_grid_follows_a_wire_to_its_voltages():
    reference = {"kind": "sine_reference", "file": str(Path(__file__).parents[3] / "benchmarks/sine_modulator.py")}
    scenario = site(0.04, grid={"e_abc": "half.e_abc"}, blocks={"half": reference | {"peak": PEAK / 2}})
    v, given = trace(scenario, "a.v_abc", "half.e_abc")
    assert v[1:] == pytest.approx(given[:-1], abs=1e-3)


def test_a_dc_grid_follows_its_voltage_down_to_zero():
    tables = {"network": {"type": "dc", "voltage": 400}, "lines": {"feeder": line("a", "b", 0.05)}}
    (v,) = trace(site(0.01, [(0.002, 0, {"mains.e": 300}), (0.005, 0, {"mains.e": 0})], **tables), "a.v")
    assert v[[30, 60]] == pytest.approx([300, 0], abs=1e-3)


def recorded(t):
    return np.where(t < 0.02, 1, 0.6) * PEAK * np.cos(100 * np.pi * t - SEQUENCE)


def write_comtrade(form, samples=256):
    """A recorder's file of secondary values in kV, at 6400 samples a second."""
    channels = "\n".join(
        f"{k + 1},U{name},{name},,kV,0.000005,0,0,-32767,32767,400,100,S" for k, name in enumerate("ABC")
    )
    stamp = "01/02/2020,10:00:00.000000"
    Path("sag.cfg").write_text(
        f"Süd,relay,1999\n4,3A,1D\n{channels}\n1,TRIP,,,0\n50\n1\n6400,256\n{stamp}\n{stamp}\n{form}\n1\n", "latin-1"
    )
    counts = np.round(recorded(np.arange(samples)[:, None] / 6400) / 4 / 0.005).astype(int)
    rows = [(n + 1, round(n * 156.25), *row, int(n >= 192)) for n, row in enumerate(counts.tolist())]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
    Path("sag.dat").write_bytes(text if form == "ASCII" else b"".join(struct.pack("<IIhhhH", *row) for row in rows))


def played(file, **keys):
    return {
        name: {"signal": f"mains.e_abc[{k}]", "file": file, "column": f"U{name}"} | keys for k, name in enumerate("ABC")
    }


@pytest.mark.filterwarnings("ignore:sag.cfg is not UTF-8")
@pytest.mark.parametrize("form", ["ASCII", "BINARY", "CFF", "CSV"])
def test_a_recording_drives_the_grid(form):
    if form == "CSV":
        t = np.arange(256)[:, None] / 6400
        write("sag.csv", "t,UA,UB,UC\n" + "\n".join(",".join(map(str, row)) for row in np.hstack([t, recorded(t)])))
        profiles = played("sag.csv")
    else:
        write_comtrade(form.replace("CFF", "ASCII"))
        file, parts = (
            "sag.cff" if form == "CFF" else "sag.cfg",
            [Path(f"sag.{end}").read_bytes() for end in ("cfg", "dat")],
        )
        Path("sag.cff").write_bytes(b"--- file type: CFG ---\n%b--- file type: DAT ASCII ---\n%b" % tuple(parts))
        profiles = played(file) | {"trip": {"signal": "heater.closed", "file": file, "column": "trip"}}
    v, closed = trace(site(0.039, profiles=profiles), "a.v_abc", "heater.closed")
    errors = np.abs(v[1:] - recorded(1e-4 * np.arange(389)[:, None]))
    assert np.delete(errors, [199], axis=0).max() < 0.15
    assert form == "CSV" or closed.tolist() == [0] * 300 + [1] * 90


@pytest.mark.filterwarnings("ignore:sag.cfg is not UTF-8")
@pytest.mark.parametrize(
    ("spoil", "keys", "message"),
    [
        (lambda: write_comtrade("BINARY", 100), {}, "its data end before"),
        (lambda: Path("sag.dat").unlink(), {}, "sag.dat cannot be read"),
        (lambda: write("sag.cfg", "not, a\nrecord"), {}, "no valid COMTRADE record"),
        (lambda: None, {"column": "UX"}, "no channel 'UX'"),
        (lambda: None, {"unit": "A"}, "channel 'UA'"),
        (lambda: None, {"time_unit": "ms"}, "remove this key"),
    ],
)
def test_a_bad_recording_is_refused(spoil, keys, message):
    write_comtrade("ASCII")
    spoil()
    with pytest.raises(InputError, match=message):
        site(0.01, profiles=played("sag.cfg", **keys))


@pytest.mark.parametrize("bridge", ["averaged", "switched"])
def test_a_three_wire_unit_carries_no_zero_sequence(bridge):
    def neutral_current(wires):
        unit = {"unit": {"bus": "b", "rating": 5e4, "p_set": 2e4, "wires": wires, "bridge": bridge}}
        (i,) = trace(site(0.1, [(0.02, 0, {"mains.magnitude[0]": 0.7})], generators=unit), "unit.i_abc")
        return np.abs(i.sum(axis=1)).max()

    assert neutral_current(3) < 1e-6 and neutral_current(4) > 10


@pytest.mark.parametrize("bridge", ["averaged", "switched"])
def test_a_single_phase_unit_gives_its_set_points_on_its_own_phase(bridge):
    unit = {"roof": {"bus": "b", "rating": 5e3, "phases": "b", "q_set": 1e3, "bridge": bridge}}
    scenario = site(1, [(0.05, 0, {"roof.irradiance": 600, "mains.f_set": 40 / 0.84})], solar=unit)
    v, i, p, q = trace(scenario, "b.v_abc[1]", "roof.i_abc", "roof.p", "roof.q")
    power = 2 * np.fft.rfft(v[-210:])[1] * np.fft.rfft(i[-210:, 1])[1].conjugate() / 210**2
    assert power == pytest.approx(3e3 + 1e3j, abs=10) and complex(p[-1], q[-1]) == pytest.approx(power, abs=25)
    assert not i[:, [0, 2]].any()


@pytest.mark.parametrize("system", ["ac", "dc"])
def test_a_load_may_export_and_stops_when_it_is_cut_off(system):
    tables = {"network": {"type": system, "voltage": 400}, "lines": {"feeder": line("a", "b", 0.05, 3e-4)}}
    events = [(0.02, 0, {"street.power": -4e4}), (0.3, 0, {"feeder.closed": False})]
    p, v = trace(site(0.4, events, loads={"street": {"bus": "b", "power": 1e4}}, **tables), "street.p", "b.v")
    assert p[2999] == pytest.approx(-4e4, rel=1e-4) and v[2999] > 402 and abs(v[-1]) < 1


def drive(power, step=2e-5, **load):
    """Behind R, L and C, a constant power above R C v^2 / L = 3.2 kW is unstable."""
    tables = {
        "network": {"type": "dc", "voltage": 400},
        "lines": {"feeder": line("a", "b", 0.02, 1e-3)},
        "shunts": {"link": {"bus": "b", "capacitance": 1e-3}},
        "loads": {"drive": {"bus": "b", "power": power} | load},
    }
    return site(0.08, [(0.001, 0, {"drive.power": power + 10})], step=step, **tables)


@pytest.mark.parametrize("step", [2e-5, 1e-4])
@pytest.mark.parametrize("power", [2e4, 1e3])
def test_an_ideal_constant_power_load_grows_as_the_closed_form_says(power, step):
    (v,) = trace(drive(power, step, response=0), "b.v")
    early, late = (np.ptp(v[round(t / step) :][: round(0.0063 / step)]) for t in (0.01, 0.01 + 0.02 * np.pi))
    assert np.log(late / early) / (0.02 * np.pi) == pytest.approx(power / (2e-3 * v[0] ** 2) - 10, rel=0.05)


def test_an_instability_that_the_default_response_hides_is_warned_of():
    assert "grow at about 52.8 /s" in drive(2e4).warnings[0] and "response" in drive(3.3e3).warnings[0]
    assert not drive(3.1e3).warnings and not drive(2e4, response=0.02).warnings


def test_a_filter_that_resonates_above_half_the_step_rate_is_warned_of():
    unit = {"bus": "b", "rating": 5e4, "filter_inductance": 2e-4, "filter_capacitance": 2e-6, "e_abc": "a.v_abc"}
    assert "resonates at about 10" in site(0.01, generators={"unit": unit}, shunts={}).warnings[0]
    assert not site(0.01, generators={"unit": unit}, shunts={}, network={"voltage": 400, "substeps": 13}).warnings


@pytest.mark.parametrize("substeps", [1, 4])
@pytest.mark.parametrize("ramp", [0, 1e-3])
def test_a_change_of_an_injected_current_leaves_no_ringing_behind_an_inductor(ramp, substeps):
    tables = {"network": {"type": "dc", "voltage": 400, "substeps": substeps}, "shunts": {}}
    tables["lines"] = {"feeder": line("a", "b", 0.1, 3e-4)}
    (v,) = trace(site(0.004, [(1e-3, ramp, {"b.i_injected[0]": 10})], **tables), "b.v")
    assert v[22 if ramp else 12 :] == pytest.approx(400 + 0.1 * 10, abs=1e-3)
    if ramp:
        assert v[15] == pytest.approx(400 + 0.1 * 4 + 3e-4 * 10 / ramp, abs=1e-3)


def test_a_current_may_be_injected_into_a_bus():
    tables = {"network": {"type": "dc", "voltage": 400}, "lines": {"feeder": line("a", "b", 16)}}
    (v,) = trace(site(0.001, [(5e-4, 0, {"b.i_injected[0]": 2})], **tables), "b.v")
    assert v[5:7] == pytest.approx([200, 216], rel=1e-5)
