"""Gridstep as the device: the process that a run starts, and `gridstep device`."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from gridstep.running.pipeline import run_scenario
from gridstep.scenario.build import load_scenario
from gridstep.scenario.links_section import pick_link
from gridstep_core.errors import Fault
from hil.process import DeviceProcess
from tests.hil.rigs import ENDLESS, LOOP, command, eventually, linked, null_modem, run
from tests.support import GRIDSTEP


def device_process(*arguments):
    device = DeviceProcess("test", lambda *_: list(arguments))
    device.prepare(False, print)
    return device


def test_a_started_device_does_not_outlive_what_started_it():
    device = device_process(sys.executable, "-S", "-c", "import time; open('up', 'w'); time.sleep(300)")
    starter = threading.Thread(target=lambda: (device.start(None), eventually(Path("up").exists)))
    starter.start()
    starter.join()
    assert "killed by signal 9" in eventually(device.failure)
    device.stop()


def test_a_device_that_cannot_be_started_says_so():
    device = device_process("./no-such-program")
    with pytest.raises(Fault, match="no-such-program, could not be started"):
        device.start(None)
    device.stop()


def test_a_started_device_that_dies_ends_the_run_with_safe_values():
    scenario = load_scenario(LOOP, linked({"kind": "serial"}) | ENDLESS)
    device = pick_link(scenario, None).device_process

    def kill(runner):
        if runner.steps_done > 10 and not device.failure():
            device._process.kill()

    result = run_scenario(scenario, on_poll=kill)
    assert result.status == "fault" and "the device's process was killed by signal 9" in result.summary["message"]
    assert (result.final["pi.u"], result.final["pi.enable"]) == (-0.25, False)


def test_gridstep_device_serves_a_port_until_it_is_stopped(software):
    with null_modem() as (ours, theirs):
        link = f"links.board={{kind='serial', blocks='pi', port='{theirs}'}}"
        with subprocess.Popen([*GRIDSTEP, "device", LOOP, "--set", link], stdout=subprocess.PIPE, text=True) as device:
            try:
                result = run(linked({"kind": "serial", "port": ours}))
            finally:
                os.kill(device.pid, signal.SIGTERM)
            assert device.stdout.read() == "running: a host has connected.\nsafe: the host has ended its run.\n"
    assert device.returncode == 0 and np.array_equal(result["lag.x"], software["lag.x"])


def test_gridstep_device_needs_a_link_that_names_its_line():
    assert "has no link" in str(command("device", LOOP).exception)
    assert "--set b.port=" in str(command("device", LOOP, "--set", "links.b={kind='serial', blocks='pi'}").exception)
