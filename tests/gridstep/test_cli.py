import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
import scipy.io

import gridstep
from gridstep.scenario.reference import reference_pages
from tests.support import ROOT, UNTIMED_FLAGS, cli, cli_json, run, write

SHORT = ("mmc_21level", "--set", "run.duration=0.1", *UNTIMED_FLAGS)


def test_json_has_the_agreed_keys():
    output = cli_json("run", *SHORT, "--realtime", "--out", "out")
    assert (output["status"], output["steps"], output["realtime"]) == ("passed", 1000, True)
    assert output["final"]["mmc.v_cap_max"] == gridstep.load("out")["mmc.v_cap_max"][-1]
    assert all(check["passed"] for check in output["checks"])
    assert isinstance(output["timing"]["overruns"], int)
    for key in ("step_us", "lateness_us"):
        assert list(output["timing"][key]) == ["p50", "p99", "p999", "max"]
    assert Path(output["report"]).is_file()


@pytest.mark.parametrize(
    ("changes", "status", "says"),
    [
        (["tracking.max=1 A"], 1, "FAILED  Not met: check 'tracking'."),
        (["timing.budget=1 ns", "timing.max_overruns=0"], 1, "1,000 overruns in 1,000 steps (0 allowed)"),
        (["mpc.budget=1 ns", "timing.max_in_a_row=4", "timing.stop=true"], 1, "Stopped at t = 0.0005 s"),
        (["mpc.curent=1"], 2, "Did you mean 'current'?"),
        (["nonsense"], 2, "NAME.FIELD=VALUE"),
        (["arm_current.max=100"], 3, "Trip 'arm_current' in block 'mmc' at t ="),
    ],
)
def test_exit_status(changes, status, says):
    done = cli("run", *SHORT, *(f"--set={change}" for change in changes), status=status)
    assert says in done.stdout + done.stderr
    assert len(list(Path().glob("results/*/report.html"))) == (status != 2)


def test_an_earlier_result_is_kept_unless_asked():
    cli("run", *SHORT, "--out", "out")
    write("out/notes.txt", "mine")
    before = Path("out/result.json").read_bytes()
    assert "--overwrite" in cli("run", *SHORT, "--out", "out", status=2).stderr
    cli("run", "missing.toml", "--out", "out", "--overwrite", status=2)
    assert Path("out/result.json").read_bytes() == before
    cli("run", *SHORT, "--out", "out", "--overwrite")
    assert Path("out/result.json").read_bytes() != before
    assert Path("out/notes.txt").read_text() == "mine"


def test_exports_hold_the_same_numbers():
    result = run("mmc_21level", {"run.duration": 1.5}, out="out")
    for name in ("csv", "parquet", "mat"):
        cli("export", "out", "--format", name, "--output", f"x.{name}")
    with Path("x.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:3] == ["t", "mmc.i_ac[0]", "mmc.i_ac[1]"]
    parquet = pyarrow.parquet.read_table("x.parquet")
    for name, column in zip(header, np.array(rows, float).T, strict=True):
        assert np.array_equal(column, result[name])
        assert np.array_equal(parquet[name].to_numpy(), result[name])
    assert parquet.schema.field("mmc.p").metadata == {b"unit": b"W"}
    mat = scipy.io.loadmat("x.mat", simplify_cells=True)
    assert np.array_equal(mat["mmc"]["i_ac"], result["mmc.i_ac"])
    assert np.array_equal(mat["t"], np.arange(15000) / 10000)
    assert "--overwrite" in cli("export", "out", "--output", "x.csv", status=2).stderr
    assert "csv, mat, parquet" in cli("export", "out", "--output", "x.xls", status=2).stderr
    assert "cannot be written" in cli("export", "out", "--output", "no/x.csv", status=2).stderr
    assert "result.json" in cli("export", "elsewhere", "--output", "y.csv", status=2).stderr


def test_a_new_pair_runs_even_when_named_like_one_of_our_packages():
    cli("new", "controller")
    write("plant.py", "raise SystemExit('this must never be imported')")
    assert "is valid" in cli("check", "controller.toml").stdout
    compiled = cli_json("run", "controller.toml", *UNTIMED_FLAGS)
    plain = cli_json("run", "controller.toml", env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert (compiled["compiled"], plain["compiled"]) == (True, False)
    assert compiled["final"] == plain["final"]
    assert compiled["final"]["load.i"] == pytest.approx(10, abs=0.1)
    assert "already exists" in cli("new", "controller", status=2).stderr

    script = "import gridstep, controller; print(gridstep.run('mmc_21level').summary['steps'], controller.RlLoad.kind)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["50000", "rl_load"]


def test_a_users_print_stays_out_of_the_json():
    cli("new", "chatty")
    write("chatty.py", Path("chatty.py").read_text() + "\nprint('hello')\n")
    assert cli_json("run", "chatty.toml", *UNTIMED_FLAGS)["status"] == "passed"


def test_list():
    assert "mmc_21level" in cli("list").stdout
    assert "| `current` | parameter | A |" in cli("list", "mmc_mpc").stdout
    write("copy.toml", cli("list", "mmc_21level").stdout)
    assert "50,000 steps" in cli("check", "copy.toml").stdout


def test_the_block_reference_is_current():
    written = {path.name: path.read_text() for path in (ROOT / "docs" / "blocks").iterdir()}
    assert written == reference_pages(), "run `make docs`"


def test_a_fault_raises_with_its_recording():
    with pytest.raises(gridstep.Fault, match=r"mmc\.i_arm") as caught:
        run("mmc_21level", {"arm_current.max": 100})
    assert 0 < len(caught.value.result.t) < 100


def test_a_temporary_recording_goes_with_its_result():
    directory = run("mmc_21level", {"run.duration": 0.1}).directory
    assert not directory.exists()
