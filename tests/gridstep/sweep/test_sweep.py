import contextlib
import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import pytest
from typer.testing import CliRunner

from gridstep import InputError
from gridstep.cli.app import app
from tests.browser import open_page
from tests.support import GRIDSTEP, ROOT, cli, cli_json, write

SIX = ("--vary", "scale.gain=1,2,3,4,5,6", "--out", "out")


def sweep(*arguments, status=0):
    done = CliRunner().invoke(app, ["sweep", *map(str, arguments), "--json"], catch_exceptions=False)
    assert done.exit_code == status, done.output
    return json.loads(done.stdout)


def table():
    with Path("out/sweep.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def outputs():
    return [float(row["final(scale.y)"]) for row in table()]


def wait_for(condition):
    deadline_s = time.monotonic() + 300
    while not (answer := condition()):
        assert time.monotonic() < deadline_s
        time.sleep(0.02)
    return answer


def starts(gain):
    """Each time that a case started: its process, and the parent of that."""
    path = Path(f"gates/ran-{gain}")
    return [tuple(map(int, line.split())) for line in path.read_text().splitlines()] if path.exists() else []


def has_ended(process_id):
    try:
        return Path(f"/proc/{process_id}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_bad_cases_do_not_stop_the_rest(case):
    measures = ("--measure=scale.y", "--measure=rms(scale.u)", "--measure=min(scale.y)", "--measure=mean(scale.y)")
    done = cli("sweep", case, "--vary=scale.gain=-1,13,10,100,1", *measures, "--out=out", "--junit=j.xml", status=3)
    rows = table()
    assert [row["status"] for row in rows] == ["invalid", "error", "failed", "fault", "passed"]
    assert list(rows[2].values())[:-1] == ["2", "10", "failed", "300.0", "3.0", "300.0", "300.0", "300.0"]
    for row, says in zip(
        rows, ("case.toml: blocks.scale: gain", "Killed", "low: scale.y", "Trip 'high'"), strict=False
    ):
        assert says in row["message"]
    assert "5 of 5 cases" in done.stderr and "--set scale.gain=-1" in done.stdout
    suite = ElementTree.parse("j.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["5", "1", "3"]


def test_a_mistake_in_every_case_is_refused_before_any_runs(case):
    with pytest.raises(InputError, match="Did you mean 'gain'"):
        sweep(case, "--vary=scale.gian=1,2")
    with pytest.raises(InputError, match=r"Did you mean 'scale\.y'|Did you mean 'y'"):
        sweep(case, *SIX, "--measure=max(scale.yy)")
    assert not starts(1) and not Path("out").exists()


def test_the_table_does_not_depend_on_the_workers():
    flags = ["--vary=mpc.current=normal(300 A, 5 %)", "--samples=4", "--set=run.duration=1", "--measure=rms(mmc.i_ac)"]
    one, three = (sweep("mmc_21level", *flags, f"--workers={count}", f"--out={count}") for count in (1, 3))
    assert Path(one["table"]).read_bytes() == Path(three["table"]).read_bytes()
    for row in one["cases"]:
        assert row["rms(mmc.i_ac)"] == pytest.approx(row["mpc.current"] / 2**0.5, rel=0.02)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_goes_on_where_it_was(case, number):
    Path("gates/hold-4").touch()
    with running(*GRIDSTEP, "sweep", case, *SIX, "--workers=1") as process:
        ((worker, _),) = wait_for(lambda: starts(4))
        wait_for(lambda: Path("out/sweep.jsonl").read_text().count("\n") == 4)
        with pytest.raises(InputError, match="another sweep is running"):
            sweep(case, *SIX)
        process.send_signal(number)
        assert process.wait() == (130 if number == signal.SIGINT else -number)
    wait_for(lambda: has_ended(worker))
    assert number == signal.SIGKILL or outputs() == [30, 60, 90]
    Path("gates/hold-4").unlink()
    with Path("out/sweep.jsonl").open("a") as journal:
        journal.write('{"case": 4, "sta')
    sweep(case, *SIX, "--workers=1")
    assert outputs() == [30, 60, 90, 120, 150, 180]
    assert [len(starts(gain)) for gain in range(1, 7)] == [1, 1, 1, 2, 1, 1]


def test_a_sweep_that_the_first_release_began_goes_on_after_an_update(monkeypatch):
    Path("out").mkdir()
    figures = {"final(tie.i)": 123.0}  # which no run gives
    lines = [{"format": 1, "fingerprint": "69cd4716747c3cf6221e51bb945eb9605d7497ef0b3892ac80fe7dddb00d0db2"}]
    lines.append({"case": 0, "status": "passed", "message": "", "figures": figures})
    write("out/sweep.jsonl", "".join(f"{json.dumps(line)}\n" for line in lines))
    arguments = ["sweep", str(ROOT / "tests/formats/1/scenario.toml"), "--vary", "pump.power=1 kW,2 kW"]
    arguments += ["--measure", "final(tie.i)", "--workers=1", "--out", "out"]
    assert "another version of Gridstep ran 1 of" in cli(*arguments).stderr
    assert [float(row["final(tie.i)"]) for row in table()] == pytest.approx([123, 20])
    monkeypatch.setattr("gridstep.sweep.job.importlib.metadata.version", lambda name: "99.0")
    assert "another version of Gridstep ran 2 of" in CliRunner().invoke(app, arguments).stderr


def test_a_killed_worker_and_an_edit_in_mid_sweep_change_nothing(case):
    Path("gates/hold-2").touch()
    with running(*GRIDSTEP, "sweep", case, *SIX, "--workers=1") as process:
        ((worker, _),) = wait_for(lambda: starts(2))
        Path("project/case/parts/helper.py").write_text("def doubled(x):\n    return x\n")
        os.kill(worker, signal.SIGKILL)
        Path("gates/hold-2").unlink()
        assert process.wait() == 0
    assert outputs() == [30, 60, 90, 120, 150, 180]
    with pytest.raises(InputError, match="other files or options"):
        sweep(case, *SIX)
    sweep(case, *SIX, "--workers=1", "--overwrite")
    assert outputs() == [15, 30, 45, 60, 75, 90]


def test_a_case_that_hangs_is_given_up_and_tried_on_the_next_go(case):
    Path("gates/hold-1").touch()
    answer = sweep(case, "--vary=scale.gain=1", "--timeout=0.2 s", status=3)
    assert answer["cases"][0]["message"] == "It did not end within 0.2 s."
    Path("gates/hold-1").unlink()
    assert sweep(case, "--vary=scale.gain=1")["table"] == answer["table"]


def test_text_stays_text_and_the_plots_are_drawn(case):
    names = ["../data/a.csv", "=1+1;@x<img src=x>"]
    varied = (f"--vary=input.file={json.dumps(names)[1:-1]}", "--vary=scale.gain=1,2,-3")
    sweep(case, *varied, "--workers=1", "--out=out", status=2)
    assert (table()[-1]["input.file"], table()[-1]["scale.gain"]) == ("'=1+1;'@x<img src=x>", "-3")
    with open_page("out/sweep.html") as page:
        assert page.inner_text("h1") == "</script><b>A title" and not page.query_selector("img")
        page.select_option("#field", "scale.gain")
        x, y, *_ = page.evaluate("document.querySelector('#plots > div').chart.data")
        assert (x, y) == ([-3, 1, 2], [None, 30, 60])


def test_on_a_dask_cluster_that_lacks_the_files_and_loses_a_worker(case):
    quiet = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    dask = (sys.executable, "-m", "distributed.cli.dask_scheduler", "--port", 0, "--scheduler-file", "scheduler.json")
    files = f"--vary=input.file=../data/a.csv,{Path('project/data/b.csv').resolve()}"
    Path("gates/hold-2").touch()
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(*dask, *quiet))
        found = Path("scheduler.json")
        address = json.loads(wait_for(lambda: found.exists() and found.read_text()))["address"]
        flags = (files, *SIX, "--set=low.max=1 kV", "--scheduler", address)
        process = stack.enter_context(running(*GRIDSTEP, "sweep", case, *flags))
        wait_for(Path("out/sweep.jsonl").exists)
        shutil.rmtree("project")
        dask = (sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads=1", "--no-nanny")
        workers = [stack.enter_context(running(*dask, *quiet, "--local-directory=dask")) for _ in range(2)]
        wait_for(lambda: len({parent for gain in range(1, 7) for _, parent in starts(gain)}) == 2 and starts(2))
        held, parent = starts(2)[0]
        next(worker for worker in workers if worker.pid == parent).kill()
        wait_for(lambda: has_ended(held))
        Path("gates/hold-2").unlink()
        assert process.wait() == 0
        wait_for(lambda: all(has_ended(child) for gain in range(1, 7) for child, _ in starts(gain)))
    assert outputs() == [gain * 10 * u for u in (3, 4) for gain in range(1, 7)]
    assert len(starts(2)) == 3


def test_a_case_whose_network_cannot_start_is_a_fault():
    text = """
        format = 1
        run = { step = "1 s", duration = "1 s" }
        network = { type = "dc", voltage = "400 V", plant = "quasi_static" }
        buses.north = {}
        generators.dg = { bus = "north", rating = "10 kW", control = "droop" }
        loads.pump = { bus = "north", power = "1 kW" }
    """
    done = cli_json("sweep", write("net.toml", text), "--vary", "pump.power=1e5,1e3", "--workers", 1, status=3)
    assert [case["status"] for case in done["cases"]] == ["fault", "passed"]
