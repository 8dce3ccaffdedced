"""The serial protocol written a second time, from docs/protocol.md alone, and a device that speaks it."""

import contextlib
import struct
import zlib

from tests.hil import rigs

HELLO, STEP, SAFE, HEARTBEAT, WELCOME, ANSWER, SAFE_ACK = 1, 2, 3, 4, 0x81, 0x82, 0x83


def stuff(data):
    stuffed = b""
    for run in data.split(b"\0"):
        while len(run) >= 254:
            stuffed, run = stuffed + b"\xff" + run[:254], run[254:]
        stuffed += bytes([len(run) + 1]) + run
    return stuffed


def unstuff(stuffed):
    data = b""
    while stuffed:
        code = stuffed[0]
        if code > len(stuffed):
            return b""
        data, stuffed = data + stuffed[1:code], stuffed[code:]
        data += b"\0" if code < 255 and stuffed else b""
    return data


def encode(kind, sequence, payload=b""):
    frame = struct.pack("<BI", kind, sequence) + payload
    return b"\0" + stuff(frame + struct.pack("<I", zlib.crc32(frame))) + b"\0"


def decode(line, longest=10**6):
    frames = [unstuff(piece) for piece in line.split(b"\0")[:-1] if len(piece) <= longest]
    sound = [frame for frame in frames if len(frame) >= 9 and frame[-4:] == struct.pack("<I", zlib.crc32(frame[:-4]))]
    return [(*struct.unpack("<BI", frame[:5]), frame[5:-4]) for frame in sound]


class Rig:
    """A plant in the place of `lag`, whose x is 7 V and stays so. `heard` has the host's frames."""

    MAP = "period {}\nin lag.time_constant f64 1\nin lag.u f64 1\nin lag.enable bit 1\n"
    MAP += "out lag.steps i64 1\nout lag.x f64 1\nout lag.powers f64 3\n"
    version = 1

    def __init__(self):
        self.heard, self._rest = [], b""

    def answer(self, tick):
        return struct.pack("<BIq4d", 0, 1234, tick, 7, 7, 49, 343)

    def reply(self, kind, sequence, payload):
        if kind == HELLO:
            map_hash = zlib.crc32(self.MAP.format(*struct.unpack("<Q", payload[-8:])).encode())
            return encode(WELCOME, sequence, struct.pack("<BIIII", self.version, map_hash, 0, 17, 40) + b"rig")
        if kind == STEP:
            return encode(ANSWER, sequence, self.answer(sequence))
        return encode(SAFE_ACK, sequence) if kind == SAFE else b""

    def inputs(self, kind):
        """`u` and `enable` of each frame of one kind."""
        return [struct.unpack("<dd?", payload)[1:] for heard, _, payload in self.heard if heard == kind]

    def attend(self, stopping):
        line, zero, self._rest = (self._rest + self.terminal.read()).rpartition(b"\0")
        for frame in decode(line + zero):
            self.heard.append(frame)
            self.terminal.write(self.reply(*frame))

    def run(self, changes=None, realtime=False, python=False, **keys):
        with contextlib.closing(rigs.Terminal("rig")) as self.terminal, rigs.repeating(self.attend):
            table = {"kind": "serial", "port": self.terminal.path} | keys
            return rigs.run(rigs.linked(table, "lag") | (changes or {}), realtime=realtime, python=python)
