"""MATPOWER's cases against PYPOWER, which is given the same matrices."""

import re

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridstep.studies.study import load_study
from plant.powerflow.flow import PowerFlow
from tests.networks import CASES


def matrices(case):
    """Read without Gridstep's parser."""
    text = re.sub("%.*", "", (CASES / f"{case}.m").read_text())
    found = {name: re.search(rf"mpc.{name} = \[(.*?)\]", text, re.DOTALL)[1] for name in ("bus", "gen", "branch")}
    tables = {name: np.loadtxt(body.replace(";", "").splitlines(), ndmin=2) for name, body in found.items()}
    return tables | {"version": "2", "baseMVA": float(re.search(r"baseMVA = (\d+)", text)[1])}


@pytest.mark.parametrize("case", [f"case{size}" for size in (9, 14, "24_ieee_rts", 30, 39, 57, "89pegase", 118, 300)])
def test_agrees_with_pypower(case):
    reference, converged = runpf(matrices(case), ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    flow = PowerFlow(load_study(None, case=case).network).solve()

    assert converged
    per_unit = flow.column("buses", "v") / flow.column("buses", "voltage")
    assert per_unit == pytest.approx(reference["bus"][:, 7], abs=1e-8)
    assert flow.column("buses", "angle") == pytest.approx(np.radians(reference["bus"][:, 8]), abs=1e-8)
    for field, column in (("p", 13), ("q", 14)):
        assert flow.column("lines", field) / 1e6 == pytest.approx(reference["branch"][:, column], abs=1e-5)
    for field, column in (("p", 1), ("q", 2)):
        assert flow.column("units", field) / 1e6 == pytest.approx(reference["gen"][:, column], abs=1e-5)


def test_case33bw_is_converted_from_ohms_and_kilowatts():
    totals = PowerFlow(load_study(None, case="case33bw").network).solve().totals
    assert totals.loss == pytest.approx(202.68e3, abs=5)
    assert totals.v_min_pu == pytest.approx(0.91309, abs=5e-6)


def test_reactive_limits_give_the_solution_with_those_units_at_fixed_output():
    flow = PowerFlow(load_study(None, {"network.enforce_limits": True}, case="case118").network).solve()
    q, q_min, q_max, v, v_set = (flow.column("units", field) for field in ("q", "q_min", "q_max", "v", "v_set"))
    at_top, at_bottom = np.isclose(q, q_max), np.isclose(q, q_min)
    assert at_top.any() and at_bottom.any() and np.all((q_min - 1 < q) & (q < q_max + 1))
    assert np.all(v[at_top] < v_set[at_top]) and np.all(v[at_bottom] > v_set[at_bottom])

    case, held = matrices("case118"), at_top | at_bottom
    case["gen"][held, 2] = q[held] / 1e6
    case["bus"][flow.column("units", "bus")[held], 1] = 1
    reference, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert flow.column("buses", "v") / flow.column("buses", "voltage") == pytest.approx(
        reference["bus"][:, 7], abs=1e-8
    )
