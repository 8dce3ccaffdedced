"""Gridstep installed away from its checkout. Its dependencies are borrowed from the environment under test."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support import ROOT, UNTIMED_FLAGS


def call(*command, **options):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_as_repository(target):
    for name in call("git", "ls-files", "-co", "--exclude-standard", "-z", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, target / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for arguments in (("init", "-q"), ("add", "."), (*identity, "commit", "-qm", "Copy")):
        call("git", *arguments, cwd=target)


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_installed_it_runs_the_demo_and_a_new_block(way, tmp_path):
    source, venv = tmp_path / "source", tmp_path / "venv"
    copy_as_repository(source)
    requirement = f"git+{source.as_uri()}"
    if way == "wheel":
        call(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", source)
        (requirement,) = Path("dist").glob("*.whl")
    call(sys.executable, "-m", "venv", "--without-pip", venv)
    (site,) = venv.glob("lib/*/site-packages")
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    flags = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    call(venv / "bin/python", "-m", "pip", "install", *flags, requirement)
    shutil.rmtree(source)

    assert call(venv / "bin/python", "-c", "import gridstep; print(gridstep.__file__)").startswith(str(site))
    gridstep = venv / "bin/gridstep"
    call(gridstep, "new", "mine")
    for scenario in ("mmc_21level", "mine.toml"):
        output = json.loads(call(gridstep, "run", scenario, "--json", *UNTIMED_FLAGS))
        assert output["status"] == "passed"
        assert Path(output["report"]).is_file()
