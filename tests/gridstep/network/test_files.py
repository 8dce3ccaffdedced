"""Networks from MATPOWER files and CSV tables."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from gridstep.studies.study import load_study
from gridstep_core.errors import InputError
from plant.powerflow.flow import PowerFlow
from tests.networks import CASES
from tests.plant.powerflow.test_cases import matrices
from tests.support import cli_json, write

CASE = """\
function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % loads in kW
    1 3 0 0 0 0 1 1 0 11 1 1.1 0.9;
    2 1 800 300 0 0 1 1 0 11 1 1.1 0.9;
];
mpc.gen = [1 0 0 10 -10 1 100 1 10 0];
mpc.branch = [ % in ohms
    1 2 2.42 1.21 0 0 0 0 0 0 1 -360 360;
];
"""
USUAL = """\
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
OHMS = "mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / 12.1;\n"


def read(statements):
    return load_study(None, case=str(write("feeder.m", CASE + statements))).network


@pytest.mark.parametrize(
    "statements",
    [
        USUAL,
        OHMS + "mpc.bus(:,3:4) = mpc.bus(:,3:4) * 1e-3;",
        OHMS + "define_constants\nmpc.bus(:, PD) = mpc.bus(:, PD) ./ 1000; mpc.bus(:, QD) = 0.001 .* mpc.bus(:, QD);",
        OHMS + "mpc.bus(2, 3) = 0.8, mpc.bus(end, 4) = mpc.bus(2, 3) * 3 / 8",
        OHMS + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;\nmpc.bus(:, 4) = mpc.bus(:, 3) * tan(acos(8 / sqrt(73)));",
        USUAL + "% mpc.bus(:, PD) = 0;\n%{\nmpc.bus(:, PD) = 0;\n%}\nmpc.bus_name = {'a; b%'; 'c'};\nend\n",
        USUAL + "return\nmpc.bus(:, PD) = 0;\n",
    ],
    ids=["usual", "range", "elementwise", "cells", "power_factor", "comments", "return"],
)
def test_conversions_are_carried_out(statements):
    network = read(statements)
    (line,), (load,) = network.lines, network.loads
    assert (line.resistance, line.reactance, load.power, load.reactive_power) == pytest.approx((2.42, 1.21, 8e5, 3e5))


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:2\nmpc.bus(k, 3) = 0;\nend",
        "if fixed\nmpc.bus(:, 3) = 0;\nend",
        "mpc.bus(2, :) = [];",
        "mpc.bus(:, 3) = mpc.bus(:, 3)';",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) = mpc.bus(:, 3) / unknown;",
        "mpc.bus(:, 30) = 1;",
        "mpc.bus(mpc.bus(:, 3) > 0, 3) = 1;",
        "mpc.bus(:, 3) /= 1e3;",
        "mpc.bus(:, 3) = 2^3^2;",
        "mpc.bus(:, [3 4]) = mpc.bus(:, 3);",
        "eval('mpc.baseMVA = 1');",
        "mpc.bus(:, 3:99) = 0;",
        "mpc.bus(:, 1+2:4) = 0;",
        "convert_units",
    ],
)
def test_any_other_statement_is_refused_by_its_line(statement):
    with pytest.raises(InputError, match=r"feeder\.m: line 13: `"):
        read("\n" + statement)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ("1 2 2.42", "1 7 2.42", "line 10: there is no bus 7"),
        ("2 1 800 300", "2 1 800", "line 6: this row has 12 values"),
        ("800", "8OO", "line 6: '8OO' is not a number"),
        ("800", "NaN", "line 6: .* not a number"),
        ("360;\n];", "360;", "line 9: a bracket opens here and never closes"),
        ("mpc.baseMVA = 10;", "", "mpc.baseMVA: missing"),
    ],
)
def test_a_damaged_case_is_refused(old, new, says):
    with pytest.raises(InputError, match=says):
        load_study(None, case=str(write("feeder.m", CASE.replace(old, new))))


@pytest.mark.parametrize("name", ["case22", "case69", "case85", "case118zh"])
def test_feeders_in_ohms_agree_with_pypower_after_a_conversion_made_here(name):
    case = matrices(name)
    case["branch"][:, 2:4] /= case["bus"][0, 9] ** 2 / case["baseMVA"]
    case["bus"][:, 2:4] /= 1e3
    reference, _ = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-9))
    totals = PowerFlow(load_study(None, case=name).network).solve().totals
    assert totals.v_min_pu == pytest.approx(reference["bus"][:, 7].min(), abs=1e-8)
    assert totals.loss == pytest.approx(1e6 * np.sum(reference["branch"][:, [13, 15]]), rel=1e-6)


def test_the_command_line_solves_a_case_file():
    output = cli_json("study", "powerflow", "--case", CASES / "case33bw.m")
    assert (output["loss"], output["v_min_pu"]) == pytest.approx((202.68e3, 0.91309), rel=2e-5)


def from_tables(lines="name,from,to,resistance [mohm],closed,note\ntie,north,south,100,yes,main\n", more=""):
    write("buses.csv", "name;type;voltage [kV]\nnorth;dc;0,4\nsouth;DC;400 V\n")
    write("grids.csv", "Name,Bus\nsupply,north\n")
    write("loads.csv", "name,bus,power [kW],model\npump,south,30,\nheater,south,0,impedance\n")
    write("lines.csv", lines)
    tables = "\n".join(f'{section} = "{section}.csv"' for section in ("buses", "grids", "loads", "lines"))
    return write("case.toml", f"format = 1\n[network.tables]\n{tables}\n{more}")


@pytest.mark.parametrize(
    ("more", "changes", "watts"),
    [("", {}, 3e4), ("[loads.pump]\npower = 6e4", {}, 6e4), ("[loads.pump]\npower = 6e4", {"pump.power": 9e4}, 9e4)],
)
def test_tables_give_a_network_that_the_scenario_and_the_command_line_overrule(more, changes, watts):
    flow = PowerFlow(load_study(from_tables(more=more), changes).network).solve()
    assert flow["south.v"] == pytest.approx(200 + np.sqrt(200**2 - 0.1 * watts))


@pytest.mark.parametrize(
    ("lines", "says"),
    [
        ("name,from,to,resistence\ntie,north,south,1", "column 'resistence'.*Did you mean 'resistance'"),
        ("name,from,to,resistance\ntie,north,south,1\ntie,north,south,2", "line 3: 'tie' is also on line 2"),
        ("name,from,to,resistance\ntie,north,west,1", "line 2: lines.tie: to: there is no bus 'west'"),
        ("name,from,to,resistance [V]\ntie,north,south,1", "line 2, column 'resistance'"),
        ("name,from,to,resistance,closed\ntie,north,south,1,maybe", "line 2, column 'closed'"),
        ("name,from,to,resistance\ntie,north,south,0", "lines.tie: resistance"),
    ],
)
def test_a_mistake_in_a_table_is_named_by_its_place(lines, says):
    with pytest.raises(InputError, match=rf"lines\.csv: .*{says}"):
        load_study(from_tables(lines))
