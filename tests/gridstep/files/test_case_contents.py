"""What a MATPOWER case may hold beyond the usual, against PYPOWER and the figures that MATPOWER's own tests state."""

import math
import re

import numpy as np
import pytest
from pypower.api import ppoption, runopf, runpf

from gridstep import Fault, InputError
from gridstep.studies import run_study
from gridstep.studies.study import load_study
from tests.networks import CASES
from tests.optimisers import column
from tests.plant.powerflow.test_cases import matrices
from tests.support import write

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)
BUS, GEN, BRANCH, COST = "bus", "gen", "branch", "gencost"


def feeder():
    return {
        BUS: [
            [1, 3, 0, 0, 0, 0, 1, 1, 0, 11, 1, 1.1, 0.9],
            [2, 2, 2, 0.5, 0, 0, 1, 1, 0, 11, 1, 1.1, 0.9],
            [3, 1, 3, 1, 0, 0, 1, 1, 0, 11, 1, 1.1, 0.9],
        ],
        GEN: [[1, 0, 0, 9, -9, 1, 10, 1, 12, 0], [2, 1, 0, 5, -5, 1.02, 10, 1, 6, 0]],
        BRANCH: [
            [1, 2, 0.01, 0.08, 0, 0, 0, 0, 0, 0, 1, -360, 360],
            [2, 3, 0.02, 0.04, 0, 0, 0, 0, 0, 0, 1, -360, 360],
        ],
        COST: [[2, 0, 0, 2, 35, 0], [2, 0, 0, 2, 60, 0]],
    }


def changed(*changes):
    """Each change is a matrix, a row, a first column and its values. A row past the last is added."""
    case = feeder()
    for name, row, first, *values in changes:
        rows = case.setdefault(name, [])
        rows += [[]] * (row == len(rows))
        rows[row] = [*rows[row][:first], *values, *rows[row][first + len(values) :]]
    width = max(map(len, case[COST]))
    return case | {COST: [row + [0] * (width - len(row)) for row in case[COST]]}


def solve(kind, case, changes=None, more=""):
    texts = (
        f"mpc.{name} = [\n" + "".join(" ".join(map(str, r)) + ";\n" for r in rows) + "];\n"
        for name, rows in case.items()
    )
    path = write("c.m", "mpc.baseMVA = 10;\n" + "".join(texts) + more)
    return run_study(load_study(None, changes, kind, str(path))).as_json()


def for_pypower(case):
    arrays = {name: np.array(rows, float) for name, rows in case.items()}
    arrays[BRANCH][:, 5] = 99  # its OPF needs some line with a limit
    arrays[COST] = np.resize(arrays[COST], (len(case[GEN]), len(case[COST][0])))
    return arrays | {GEN: np.pad(arrays[GEN], [(0, 0), (0, 11)]), "version": "2", "baseMVA": 10.0}


def assert_flow_as_pypower(found, case):
    reference, converged = runpf(for_pypower(case), QUIET)
    assert converged and column(found["buses"], "v_pu") == pytest.approx(reference[BUS][:, 7], abs=1e-8)
    assert np.degrees(column(found["buses"], "angle")) == pytest.approx(reference[BUS][:, 8], abs=1e-6)


@pytest.mark.parametrize("limits", [(-1, 1), (-360, 0.5), (2, 360), (0, 0)])
def test_angle_limits_hold(limits):
    case = changed((BRANCH, 0, 11, *limits), (COST, 1, 4, 20 if limits[0] == 2 else 60))
    found, reference = solve("opf", case), runopf(for_pypower(case), QUIET)
    assert reference["success"] and found["cost"] == pytest.approx(reference["f"], rel=1e-5) and not found["notes"]
    difference = math.degrees(found["buses"]["bus1"]["angle"] - found["buses"]["bus2"]["angle"])
    assert not any(limits) or difference == pytest.approx(min(limits, key=lambda limit: abs(limit - 1)), abs=1e-5)


def test_an_angle_limit_is_named_when_it_is_at_fault_and_lapses_on_an_open_line():
    with pytest.raises(Fault, match=r"line2_3\.angle_max"):
        solve("opf", changed((BRANCH, 1, 11, -0.1, 0.1)))
    spare = changed((BRANCH, 2, 0, 1, 3, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 0, -0.1, 0.1))
    assert solve("opf", spare)["cost"] == pytest.approx(solve("opf", feeder())["cost"])


@pytest.mark.parametrize("kind", ["opf", "linear_opf"])
@pytest.mark.parametrize(("q_max", "q_min"), [(0, -1.5), (1, 0)])
def test_a_dispatchable_load_keeps_its_power_factor(kind, q_max, q_min):
    case = changed((GEN, 2, 0, 3, 0, 0, q_max, q_min, 1, 10, 1, 0, -3), (COST, 2, 0, 2, 0, 0, 3, 10, 70, 0))
    found = solve(kind, case)
    load = found["units"]["gen3"]
    assert -2.9e6 < load["p"] < -0.1e6 and load["q"] / load["p"] == pytest.approx((q_max + q_min) / -3)
    assert kind != "opf" or found["cost"] == pytest.approx(runopf(for_pypower(case), QUIET)["f"], rel=1e-5)


@pytest.mark.parametrize("shift", [30, 150, -150, 180, 330])
def test_a_vector_group_with_flat_angles_only_turns_what_is_behind_it(shift):
    for kind in ("powerflow", "opf"):
        plain, shifted = (solve(kind, changed((BRANCH, 1, 8, 1, angle)))["buses"]["bus3"] for angle in (0, shift))
        assert shifted["v_pu"] == pytest.approx(plain["v_pu"], abs=1e-6)
        assert math.degrees(plain["angle"] - shifted["angle"]) == pytest.approx(shift, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "rows", "shift"),
    [("case14", [7, 8, 9], 150), ("case14", [7, 8, 9], -90), ("case14", [13], 150), ("case39", [4], 150)],
)
def test_stored_angles_that_contradict_a_shift_are_not_trusted(name, rows, shift):
    """The shifts cut the network in two, so they change no voltage and no cost."""
    plain = matrices(name)
    plain[BRANCH][:, 5] = 0
    case = {key: plain[key].copy() for key in (BUS, GEN, BRANCH)} | {COST: [[2, 0, 0, 3, 0.1, 20, 0]] * len(plain[GEN])}
    cost = solve("opf", case, more="mpc.baseMVA = 100;")["cost"]
    case[BRANCH][rows, 9] = shift
    found = solve("powerflow", case, more="mpc.baseMVA = 100;")
    assert column(found["buses"], "v_pu") == pytest.approx(runpf(plain, QUIET)[0][BUS][:, 7], abs=1e-8)
    assert solve("opf", case, more="mpc.baseMVA = 100;")["cost"] == pytest.approx(cost, rel=1e-6)


def test_a_low_voltage_solution_is_left_for_the_high_one_or_else_warned_of():
    found = solve("powerflow", changed((BUS, 2, 7, 0.02, -45)))
    assert_flow_as_pypower(found, feeder())
    assert not any("lowest voltage" in note for note in found["notes"])
    near_the_nose = solve("powerflow", changed((BUS, 2, 2, 10, 0), (BRANCH, 1, 2, 0.25, 0.001)))
    assert any("lowest voltage is 0.61 pu" in note for note in near_the_nose["notes"])  # v (1.02 - v) = 0.25


def test_a_bad_first_guess_is_no_collapse():
    assert_flow_as_pypower(solve("powerflow", changed((BUS, 2, 7, 0.01, 170))), feeder())


def test_collapse_is_named_only_when_the_load_is_the_cause():
    with pytest.raises(Fault, match=r"beyond voltage collapse.* solution up to"):
        solve("powerflow", changed((BUS, 2, 2, 300)))
    with pytest.raises(Fault, match="did not converge, even with no load") as raised:
        solve("powerflow", changed((GEN, 1, 1, 900)))
    assert "collapse" not in str(raised.value)
    with pytest.raises(Fault, match=r"line2_3 has 20 Mohm; if milliohms are meant"):
        solve("powerflow", feeder(), {"line2_3.resistance": "20 Mohm"})
    with pytest.raises(Fault, match=r"line2_3 has 9000 pu; a case gives r and x in per unit, not in ohms\.$"):
        solve("powerflow", changed((BRANCH, 1, 2, 9000)))


BAD_FOR_DISPATCH = {
    "cubic": ((COST, 1, 3, 4, 1, 1, 60, 0), "above the second degree", {"gen2.cost_linear": "60 $/MWh"}),
    "concave": ((COST, 1, 3, 3, -1, 60, 0), "concave", {"gen2.cost_linear": "60 $/MWh"}),
    "no such model": ((COST, 1, 0, 7), "model 1", {"gen2.cost_linear": "60 $/MWh"}),
    "no number": ((COST, 1, 4, "NaN"), "not a number", {"gen2.cost_linear": "60 $/MWh"}),
    "not convex": ((COST, 1, 0, 1, 0, 0, 3, 0, 0, 3, 300, 6, 400), "not convex", {"gen2.cost_linear": "60 $/MWh"}),
    "powers": ((GEN, 1, 8, 0, 5), "p_min and p_max", {"gen2.p_min": 0, "gen2.p_max": 6e6}),
    "reactive powers": ((GEN, 1, 3, "NaN"), "q_min and q_max", {"gen2.q_min": -5e6, "gen2.q_max": 5e6}),
    "voltages": ((BUS, 2, 11, 0.9, 1.1), "v_min and v_max", {"bus3.v_min": 9900, "bus3.v_max": 12100}),
    "rate": ((BRANCH, 0, 5, -1), "RATE_A", {"line1_2.limit": 1e9}),
    "angles": ((BRANCH, 0, 11, 5, -5), "angle_min and angle_max", {"line1_2.angle_max": 1}),
}


@pytest.mark.parametrize("fault", BAD_FOR_DISPATCH)
def test_only_a_study_that_uses_wrong_data_refuses_it(fault):
    change, says, cure = BAD_FOR_DISPATCH[fault]
    assert_flow_as_pypower(solve("powerflow", changed(change)), feeder())
    with pytest.raises(InputError, match=says):
        solve("opf", changed(change))
    assert solve("opf", changed(change), cure)["cost"] == pytest.approx(solve("opf", feeder())["cost"], rel=1e-6)
    if change[0] in (GEN, COST):
        offline, plain = (solve("opf", changed(*more, (GEN, 1, 7, 0))) for more in ([change], []))
        assert offline["cost"] == pytest.approx(plain["cost"], rel=1e-6) and not offline["notes"]


def test_what_is_out_of_service_or_unused_may_hold_anything():
    off = (GEN, 2, 0, 2, "NaN", 0, -1, 1, 0, "NaN", 0, 0, 10), (BRANCH, 2, 0, 1, 3, *[0] * 11), (BRANCH, 0, 6, "NaN")
    found = solve("powerflow", changed(*off))  # and its costs have a row too few
    assert_flow_as_pypower(found, feeder())
    assert solve("opf", changed(*off))["cost"] == pytest.approx(solve("opf", feeder())["cost"], rel=1e-6)


def test_a_straight_cost_with_rounding_in_it_is_straight():
    powers = np.linspace(0, 12, 8)
    points = np.transpose([powers.round(2), (35 * powers).round(1)]).ravel().tolist()
    assert np.diff(np.diff(points[1::2]) / np.diff(points[::2])).min() < -0.05
    found = solve("opf", changed((COST, 0, 0, 1, 0, 0, 8, *points)))
    assert found["cost"] == pytest.approx(solve("opf", feeder())["cost"], rel=1e-3)


def test_of_two_voltage_set_points_the_last_holds_and_it_says_so():
    case = changed((GEN, 2, 0, 2, 0.5, 0, 5, -5, 1.04, 10, 1, 6, 0), (COST, 2, 0, 2, 0, 0, 2, 50, 0))
    found = solve("powerflow", case)
    assert_flow_as_pypower(found, case)
    assert "bus2 has two voltage set-points, 1.02 pu of gen2 and 1.04 pu of gen3" in found["notes"][0]


def test_another_generator_stands_in_for_a_reference_that_is_off():
    case = changed((GEN, 0, 7, 0))
    found = solve("powerflow", case)
    assert_flow_as_pypower(found, case)
    assert "gen1 is out of service; gen2 is the slack" in found["notes"][0]
    supplied = solve("powerflow", case, {"grids.mains": {"bus": "bus1"}})
    assert supplied["units"]["gen2"]["p"] == pytest.approx(1e6) and not supplied["notes"]


@pytest.mark.parametrize(
    ("statements", "power"),
    [
        ("fixed = 0;\nif fixed\n k = find(isinf(x));\n for k = 1:2\n y(k) = 1;\n end\n mpc.gen(2, 2) = 3;\nend", 1),
        ("if true, mpc.gen(2, 2) = 3; end\nend", 3),
        ("n = 2;\nif n == 1\n mpc.gen(2, 2) = 3;\nelseif n ~= 1\n mpc.gen(2, 2) = 4;\nelse\n what;\nend", 4),
        ("if ~1\n if what\n else\n what;\n end\nelse\n mpc.gen(2, 2) = 5;\nend", 5),
    ],
)
def test_only_the_branch_of_an_if_that_runs_is_read(statements, power):
    assert solve("powerflow", feeder(), more=statements)["units"]["gen2"]["p"] == pytest.approx(power * 1e6)


DC_LINE = ("dcline", 0, 0, 1, 3, 1, 2, 0, 0, 0, 1, 1.01, -1, 2.5, -1, 1, -2, 2, 0.1, 0.05)


def test_a_dc_line_in_a_power_flow_is_a_generator_at_each_end():
    found = solve("powerflow", changed(DC_LINE))
    assert [found["units"][f"dcline1_{end}"]["p"] for end in ("from", "to")] == pytest.approx([-2e6, 1.8e6])
    assert_flow_as_pypower(
        found, changed((BUS, 0, 2, 2), (BUS, 2, 1, 2), (GEN, 2, 0, 3, 1.8, 0, 2, -2, 1.01, 10, 1, 9, 0))
    )


def test_a_dc_line_gives_its_bus_the_voltage_as_it_follows_the_generators():
    found = solve("powerflow", changed((*DC_LINE[:10], 1.03, *DC_LINE[11:])))
    ends = (BUS, 0, 2, 2), (BUS, 2, 1, 2), (GEN, 2, 0, 3, 1.8, 0, 2, -2, 1.01, 10, 1, 9, 0)
    assert_flow_as_pypower(found, changed(*ends, (GEN, 0, 5, 1.03)))
    assert "that of dcline1_from holds" in found["notes"][0]


@pytest.mark.parametrize(
    "change", [(GEN, 1, 7, np.inf), (BRANCH, 0, 11, np.inf), (BRANCH, 2, 0, 1, 3, 0, 1e20, 0, 0, 0, 0, 0, 0, 1, 0, 0)]
)
def test_a_huge_value_with_a_plain_meaning_does_not_refuse_a_power_flow(change):
    assert_flow_as_pypower(solve("powerflow", changed(change)), feeder())


def test_a_three_phase_part_is_pointed_out():
    assert "three-phase part" in solve("powerflow", feeder(), more="mpc.bus3p = [1 1 11 1 1 1 0 -120 120];")["notes"][0]


def test_reserves_do_not_refuse_a_case_and_an_optimiser_says_that_it_ignores_them():
    more = "mpc.reserves.zones = [1 1];\nmpc.reserves.req = 2;"
    assert_flow_as_pypower(solve("powerflow", feeder(), more=more), feeder())
    assert any("reserves are not read" in note for note in solve("opf", feeder(), more=more)["notes"])


def test_the_cost_of_a_dc_line_and_the_loss_of_one_end():
    case = changed(DC_LINE, (BRANCH, 0, 5, 1))
    free, dear = (solve("opf", case | {"dclinecost": [[2, 0, 0, 2, price, 0]]}) for price in (0, 4))
    assert free["units"]["dcline1_from"]["p"] == pytest.approx(-2.5e6, abs=10)
    assert dear["cost"] - free["cost"] == pytest.approx(4 * 2.5, abs=1e-4)
    without = solve("opf", changed((BRANCH, 0, 5, 1)))["cost"]
    for changes in ({"dcline1_from.online": False}, {"network.remove": "dcline1_from"}):
        assert solve("opf", case, changes)["cost"] == pytest.approx(without, rel=1e-6)


def test_dc_lines_in_an_opf_carry_what_matpower_finds():
    """Its test case, without the costs of DC lines, as in its t_dcline.m."""
    text = (CASES.parent / "lib" / "t" / "t_case9_dcline.m").read_text().replace("dclinecost", "unused")
    stated = re.search(r"expected = \[(.*?)\]", (CASES.parent / "lib" / "t" / "t_dcline.m").read_text(), re.DOTALL)
    expected = np.loadtxt(stated[1].replace(";", "").splitlines())
    units = run_study(load_study(None, None, "opf", str(write("dc.m", text)))).as_json()["units"]
    found = [[-units[f"dcline{k}_from"]["p"], units[f"dcline{k}_to"]["p"]] for k in range(1, 5)]
    assert np.array(found) / 1e6 == pytest.approx(expected[:, :2], abs=1e-3)


@pytest.mark.parametrize(
    "more",
    ["%{\n%{\nold\n%}\nmpc.bus(3,3) = 6;\n%}\n", "#{\nmpc.bus(3,3) = 6;\n#}\n", "%}\n%{\n% only remarks follow\n"],
)
def test_statements_in_a_block_comment_do_not_run(more):
    assert solve("powerflow", feeder(), more=more)["loss"] == solve("powerflow", feeder())["loss"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("%{\n%{\n%}\n%}\n%{\nmpc.bus(3,3) = 6;\n", "line 23: a block comment opens here"),
        ("mpc.bus(3,3) = 2^-1^2;\n", "line 19: .*savecase"),
        ("mpc.bus = [mpc.bus; 4];\n", "line 19: .*savecase"),
    ],
)
def test_statements_in_doubt_are_refused_by_their_line(more, message):
    with pytest.raises(InputError, match=message):
        solve("powerflow", feeder(), more=more)
