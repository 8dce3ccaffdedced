"""Against programs that we did not write: mbpoll and libmodbus."""

import contextlib
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.hil.rigs import ENDLESS, SLOW, alongside, eventually, free_port, linked, null_modem, run
from tests.support import write

PLANT_MAP = """\
    signal,address,type,order,scale,unit,description
    lag.u,40001,int16,,1,mV,Drive
    lag.time_constant,40002,uint16,,0.1,ms,
    lag.enable,2,bit,,,,A coil
    lag.x,30001,int16,,0.001,,Half of the drive
    lag.powers,30002,float32,CDAB,,,
    lag.steps,30008,int64,,,,
    """


@contextlib.contextmanager
def wiring(transport):
    """Our end's keys, and where the other program finds its end."""
    if transport == "tcp":
        port = free_port()
        yield {"kind": "modbus", "address": port, "unit": 17}, str(port)
    else:
        with null_modem() as (ours, theirs):
            yield {"kind": "modbus", "port": ours, "baud": 4_000_000, "unit": 17}, str(Path(theirs).resolve())


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("libmodbus") / "modbus_plant"
    subprocess.run(["gcc", Path(__file__).with_name("modbus_plant.c"), "-lmodbus", "-o", path], check=True)
    return path


def run_against_libmodbus(program, transport, map_text=PLANT_MAP, changes=None, realtime=False, **keys):
    """The result, and for each request its function, address and count, then u, the time constant and enable."""
    keys |= {"map": str(write("map.csv", map_text).absolute()), "address_base": 40001, "response_timeout": 20}
    with wiring(transport) as (table, place), subprocess.Popen([program, transport, place], stdout=-1) as server:
        try:
            assert server.stdout.readline() == b"ready\n"
            result = run(linked(table, "lag", **keys) | (changes or {}), realtime=realtime)
            if transport == "tcp":  # it has printed the last request once it answers another
                subprocess.run(["mbpoll", "-1", "-o", "10", "-p", place, "127.0.0.1"], capture_output=True, check=True)
            else:
                mbpoll = ["mbpoll", "-1", "-o", "10", "-m", "rtu", "-P", "none", "-a", "17"]
                subprocess.run([*mbpoll, Path(table["port"]).resolve()], capture_output=True, check=True)
        finally:
            server.kill()
        rows = [tuple(map(int, line.split())) for line in server.stdout.read().splitlines()]
    return result, [row for row in rows if row[0] != 3]


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
def test_our_client_drives_a_libmodbus_server(program, transport):
    result, requests = run_against_libmodbus(program, transport)
    assert result.passed, result.summary["message"]
    millivolts = np.rint(1e3 * result["pi.u"][:-1])
    np.testing.assert_allclose(result["lag.x"][1:], 1e-3 * np.trunc(millivolts / 2), atol=1e-12)
    assert result["lag.powers"][-1].tolist() == [1.5, np.float32(-123.456), 2.0**127]
    assert result["lag.steps"][-1] == -1234567890123
    assert {request[:3] for request in requests} == {(16, 0, 2), (15, 1, 1), (4, 0, 11)}  # neighbours are merged
    assert any(request[5] for request in requests) and requests[-1][3:] == (-250, 400, 0)
    assert result.summary["links"]["board"]["safe_confirmed"]


def test_a_value_too_large_for_its_register_saturates_and_is_counted(program):
    changes = {"pi.gain": 90, "run.duration": "40 ms"}
    result, requests = run_against_libmodbus(program, "tcp", changes=changes)
    assert {request[3] for request in requests} == {0, -250, 32767, -32768}
    assert result.summary["links"]["board"]["saturated"] == {"lag.u": 19}
    assert "saturated on the wire: lag.u (19 times)" in result.summary["notes"][-1]


def test_in_real_time_controllers_start_from_the_plants_values_and_not_the_models(program):
    result, _ = run_against_libmodbus(program, "tcp", changes=SLOW | {"run.duration": "20 ms"}, realtime=True)
    assert result["lag.x"][0] == -0.125 and result["pi.count"][0] == -1234567890123


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
def test_an_address_that_the_server_lacks_is_named(program, transport):
    result, _ = run_against_libmodbus(program, transport, PLANT_MAP.replace("30008", "30108"))
    assert "refused to read lag.steps (input 107 to 110, from 0): it has no such address" in result.summary["message"]


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
def test_mbpoll_reads_and_writes_our_server(transport):
    """mbpoll is the controller. It drives the plant until a trip ends the run."""
    registers = {
        "pi.target": {"address": 1, "table": "input", "type": "u16", "scale": "1 mV", "offset": "-30 V"},
        "pi.x": {"address": 2, "table": "input", "type": "f32"},
        "pi.powers": {"address": 4, "table": "input", "type": "f32"},
        "pi.steps": {"address": 10, "table": "input", "type": "i32", "order": "CDAB"},
        "pi.u": {"address": 101, "type": "f32", "order": "CDAB"},
        "pi.enable": {"address": 5, "table": "coil"},
    }

    def mbpoll(options, *values):
        line = ["-p", place, "127.0.0.1"] if transport == "tcp" else ["-m", "rtu", "-P", "none", place]
        command = ["mbpoll", "-1", "-a", "17", "-o", patience, *options.split(), *line, *values]
        done = subprocess.run(command, capture_output=True, text=True)
        return done.stderr if done.returncode else [float(x) for x in re.findall(r"\]:\s+(\S+)", done.stdout)]

    def control():
        nonlocal patience
        eventually(lambda: isinstance(mbpoll("-t 3 -r 1"), list))
        patience = "10"
        eventually(lambda: mbpoll("-t 3 -r 1") == [32000])
        assert mbpoll("-t 4:float -r 101", "0.5") == mbpoll("-t 0 -r 5", "1") == []
        assert mbpoll("-t 4:float -r 101") == [0.5] and mbpoll("-t 0 -r 5") == [1]
        eventually(lambda: mbpoll("-t 3:float -B -r 2")[0] > 0.4)
        x, *powers = mbpoll("-t 3:float -B -r 2 -c 4")
        assert powers == pytest.approx([x, x**2, x**3], rel=1e-4) and mbpoll("-t 3:int -r 10")[0] > 8
        for half_or_nothing in (("-t 3 -r 2",), ("-t 4 -r 102", "1"), ("-t 4 -r 200",), ("-t 0 -r 6", "1")):
            assert "Illegal data address" in mbpoll(*half_or_nothing)
        assert mbpoll("-t 4:float -r 101", "50") == []

    patience = "0.5"
    with wiring(transport) as (table, place), alongside(control):
        link = linked(table, role="server", map=registers, address_base=1, timeout="0.1 s")
        result = run(link | SLOW | ENDLESS | {"trips.high": {"signal": "lag.x", "max": 1}}, realtime=True)
    assert "Trip 'high'" in result.summary["message"] and set(result["pi.u"]) == {-0.25, 0.5, 50}
