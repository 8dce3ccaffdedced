"""The builds, each run as its own process."""

import os
import select
import struct
import subprocess

import pytest

from firmware_ports import targets
from firmware_ports.design import Instance
from gridstep_core.errors import InputError
from tests.firmware_ports import bench_top as top
from tests.firmware_ports.c_support import user_block


def ask(device, question, patience_s=120.0):
    """The next frame, or None after so long a silence."""
    device.stdin.write(question)
    line = b""
    while not top.frames_in(line) and select.select([device.stdout], [], [], patience_s)[0]:
        line += os.read(device.stdout.fileno(), 1) or pytest.fail("The device has ended.")
    return next(iter(top.frames_in(line)), None)


@pytest.mark.parametrize(("target", "precision", "types"), [("posix", "double", "dq"), ("stm32f405", "single", "fi")])
def test_a_device_steps_and_its_watchdog_runs_out(target, precision, types, tmp_path):
    built = targets.build(target, top.model(precision), tmp_path)
    assert built.warnings == ""
    with subprocess.Popen(built.command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as device:
        try:
            assert any(ask(device, top.hello(watchdog_ms=10**6), 0.2) for _ in range(600))
            answer = ask(device, top.step(0, 1.5, 50_000, types=types))
            while answer[0] == top.WELCOME:
                answer = ask(device, b"")
            assert top.outputs(answer, types)[:2] == (1.5, 50_000**2 if precision == "double" else 2**31 - 1)

            for tick, start in enumerate((0, 128), 1):  # every byte passes, none as a control key
                raw = b"".join(bytes([byte, byte + 1, 0, 0]) for byte in range(start, start + 128, 2))
                size = struct.calcsize(types[0])
                answer = ask(device, top.frame(top.STEP, tick, bytes(2 * size) + raw.ljust(size * top.WIDTH, b"\0")))
                assert raw in answer[2]

            assert ask(device, top.hello(2, watchdog_ms=5))[0] == top.WELCOME
            for tick in range(1000):
                status = ask(device, top.step(tick, types=types))[2][0]
                if status or ask(device, b"", 0.05):
                    break
            assert status == 2
        finally:
            device.kill()


def test_the_chips_memory_is_reported_and_too_much_is_refused(tmp_path):
    memory = targets.build("stm32f405", top.model("single"), tmp_path).memory
    assert memory["flash"] == ((tmp_path / "firmware.bin").stat().st_size, 2**20)
    assert 8192 < memory["RAM"][0] < memory["RAM"][1] == 2**17

    source = """
        class It(Block):
            kind = "it"
            table: Floats = state("", "", shape=40_000)
            def step(self): pass
    """
    large = top.model("single", instances={"it": Instance(user_block(source))}, wires=[], inputs=[], outputs=[])
    with pytest.raises(InputError, match=r"needs 17\d,\d+ bytes of RAM, and there are 131,072"):
        targets.build("stm32f405", large, tmp_path)


def test_a_baud_rate_that_the_chip_cannot_make(tmp_path):
    with pytest.raises(InputError, match="nearest is 5250000"):
        targets.build("stm32f405", top.model(baud=12_000_000), tmp_path)


@pytest.mark.parametrize(("target", "package"), [("posix", "gcc"), ("stm32f405", "gcc-arm-none-eabi")])
def test_a_missing_compiler_is_named_by_its_package(target, package, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=f"apt install {package} "):
        targets.build(target, top.model(), tmp_path)
    assert targets.build("c", top.model(), tmp_path).product.exists()
