"""A small design, and the host's side of docs/protocol.md written anew, to talk to it."""

import math
import struct
import zlib

from firmware_ports.design import Design, Instance, Place, Port
from firmware_ports.generator import Precision
from firmware_ports.model import Model
from gridstep_core.block import Block
from gridstep_core.fields import Bools, Floats, inlet, outlet, param, state
from gridstep_core.record import Record

HELLO, STEP, SAFE, HEARTBEAT, WELCOME, ANSWER, SAFE_ACK = 1, 2, 3, 4, 0x81, 0x82, 0x83
MAP_HASH, SETUP_HASH, WIDTH = 0x1234ABCD, 0xFEDC0001, 70


class Adder(Block):
    kind = "adder"
    faults = {7: 'it was "told" to'}  # noqa: RUF012
    gain: float = param("V/A", "", default=1.0, gt=0)
    x: float = inlet("A", "", default=0.0)
    order: int = inlet("", "", default=0)
    many: Floats = inlet("", "", default=0.0, shape=WIDTH)
    total: float = outlet("V", "", safe=-1.0)
    echo: Floats = outlet("", "", shape=WIDTH)
    square: int = outlet("", "")
    flags: Bools = outlet("", "", shape=10)
    sum: float = state("V", "")

    def step(self):
        self.sum += self.gain * self.x
        self.total, self.square = self.sum, self.order * self.order
        for j in range(WIDTH):
            self.echo[j] = self.many[j]
        for j in range(10):
            self.flags[j] = (self.order >> j) & 1
        if self.order == -7:
            self.fault = 7


class Slow(Block):
    kind = "slow"
    total: float = inlet("V", "")
    pair: Floats = inlet("", "", shape=2)
    seen: Floats = outlet("", "", shape=3)

    def step(self):
        self.seen[0], self.seen[1], self.seen[2] = self.t, self.total, self.pair[0] - self.pair[1]


def model(precision="double", **changes):
    """`slow` runs at every fourth tick of 1 ms."""

    def port(name, count=1, high=math.inf, safe=None):
        return Port(name, Place(*name.split("."), 0, count), -math.inf, high, safe)

    size = 8 if precision == "double" else 4
    values = {
        "name": "bench",
        "precision": Precision(precision),
        "step_ns": 5e5,
        "every_steps": 2,
        "instances": {"adder": Instance(Record(Adder(), 1e-3)), "slow": Instance(Record(Slow(), 4e-3), 4)},
        "wires": [
            (Place("adder", "total", 0, 1), Place("slow", "total", 0, 1)),
            (Place("adder", "echo", 3, 2), Place("slow", "pair", 0, 2)),
        ],
        "inputs": [port("adder.x", safe=0.0), port("adder.order"), port("adder.many", WIDTH)],
        "outputs": [
            *(port("adder.total", high=100.0, safe=-1.0), port("adder.square"), port("slow.seen", 3)),
            *(port("adder.echo", WIDTH), port("adder.flags", 10)),
        ],
        "input_bytes": (2 + WIDTH) * size,
        "output_bytes": (5 + WIDTH) * size + 2,
        "map_hash": MAP_HASH,
        "setup_hash": SETUP_HASH,
        "budget_ns": 10**6,
        "max_overruns_in_a_row": 2,
        "baud": 115200,
    }
    return Model(Design(**values | changes))


def frame(kind, sequence, payload=b""):
    body = struct.pack("<BI", kind, sequence) + payload
    line = b"\0"
    for run in (body + struct.pack("<I", zlib.crc32(body))).split(b"\0"):
        while len(run) >= 254:
            line, run = line + b"\xff" + run[:254], run[254:]
        line += bytes([len(run) + 1]) + run
    return line + b"\0"


def frames_in(line):
    """The sound ones, as (type, sequence, payload)."""
    found = []
    for stuffed in line.split(b"\0")[:-1]:
        body = b""
        while stuffed and stuffed[0] <= len(stuffed):
            code = stuffed[0]
            body, stuffed = body + stuffed[1:code], stuffed[code:]
            body += b"\0" * (code < 255 and bool(stuffed))
        if not stuffed and len(body) >= 9 and struct.pack("<I", zlib.crc32(body[:-4])) == body[-4:]:
            found.append((*struct.unpack("<BI", body[:5]), body[5:-4]))
    return found


def hello(session=1, real_time=False, watchdog_ms=100, version=1, setup_hash=SETUP_HASH):
    return frame(HELLO, session, struct.pack("<BBIIIQ", version, real_time, MAP_HASH, setup_hash, watchdog_ms, 10**6))


def step(tick, x=1.0, order=0, many=(0.0,) * WIDTH, kind=STEP, types="dq"):
    return frame(kind, tick % 2**32, struct.pack(f"<{types}{WIDTH}{types[0]}", x, order, *many))


def outputs(answer, types="dq"):
    """total, square, the three that `slow` saw, the echo, and the flags as one number."""
    assert (answer[0], answer[2][0]) == (ANSWER, 0)
    return struct.unpack(f"<{types}{3 + WIDTH}{types[0]}H", answer[2][5:])
