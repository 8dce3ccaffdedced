"""The C end of the protocol, under the address and undefined-behaviour sanitisers and on a simulated clock."""

import math
import random
import struct
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmware_ports.targets.c import write_sources
from firmware_ports.toolchain import run_tool
from tests.firmware_ports import bench_top as top
from tests.firmware_ports.bench_top import frame, hello, outputs, step
from tests.firmware_ports.c_support import STRICT

SANITISERS = ("-O1", "-no-pie", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")


@pytest.fixture(scope="module")
def talk(tmp_path_factory):
    """Sends bytes, and lets a number stand for milliseconds of silence. Returns the answers and the pins' history."""
    folder = tmp_path_factory.mktemp("device")
    sources = [*write_sources(top.model(), folder), Path(__file__).with_name("scripted_board.c")]
    run_tool("gcc", *STRICT, "-fno-wrapv", *SANITISERS, "-I.", *sources, "-o", "device", "-lm", folder=folder)

    def run(*script, compute_ns=0, split=255):
        records = b""
        for part in script:
            pieces = [] if isinstance(part, int) else [part[at : at + split] for at in range(0, len(part), split)]
            records += b"".join(bytes([0, len(piece)]) + piece for piece in pieces) if pieces else bytes([part or 0, 0])
        command, options = [folder / "device", str(compute_ns)], {"ASAN_OPTIONS": "detect_leaks=0"}
        done = subprocess.run(command, input=records, capture_output=True, timeout=120, env=options)
        assert done.returncode == 0, done.stderr.decode()
        return top.frames_in(done.stdout), done.stderr.decode().splitlines()

    return run


def statuses(answers):
    return [payload[0] for kind, _, payload in answers if kind == top.ANSWER]


def test_handshake_and_a_step(talk):
    many = [j + 0.1 for j in range(top.WIDTH)]  # more than 254 bytes without a zero
    (welcome, answer), pins = talk(hello(9), step(0, 250.0, 0x205, many), compute_ns=700)
    sizes = (8 * (2 + top.WIDTH), 8 * (5 + top.WIDTH) + 2)
    assert welcome == (top.WELCOME, 9, struct.pack("<BIIII", 1, top.MAP_HASH, top.SETUP_HASH, *sizes) + b"bench")
    assert outputs(answer) == (250.0, 0x205**2, 0.0, 250.0, many[3] - many[4], *many, 0x205)
    assert struct.unpack_from("<I", answer[2], 1) == (700,)
    assert pins == ["safe -1", "live 100"]


@pytest.mark.parametrize("greeting", [b"", hello(setup_hash=5), hello(version=2), frame(top.HELLO, 1, b"\x02")])
def test_it_stays_idle_for_another_build(talk, greeting):
    answers, pins = talk(greeting, step(0))
    assert [kind for kind, _, _ in answers] == [top.WELCOME] * bool(greeting) + [top.ANSWER]
    assert (statuses(answers), pins) == ([1], ["safe -1"])


def test_repeated_late_and_lost_ticks(talk):
    answers, _ = talk(hello(), *map(step, (0, 1, 1, 0)), hello(), *map(step, (3, 5, 7)))
    answers = [answer for answer in answers if answer[0] == top.ANSWER]
    assert [(answer[1], outputs(answer)[0]) for answer in answers] == [(0, 1), (1, 2), (1, 2), (3, 3), (5, 4), (7, 5)]
    assert [outputs(answer)[2:4] for answer in answers[3:]] == [(0.0, 1), (0.005, 4), (0.005, 4)]


def test_time_goes_on_when_the_tick_wraps(talk):
    answers, _ = talk(hello(), step(2**32 - 1), step(2**32 + 4))
    assert outputs(answers[-1])[2] == (2**32 + 4) / 1000


def test_the_watchdog_applies_the_safe_values(talk):
    beat = frame(top.HEARTBEAT, 1)
    answers, pins = talk(hello(), 250, step(0), 99, beat, 99, step(1), 60, beat[:-2] + b"\0", 60, step(2), hello())
    assert statuses(answers) == [0, 0, 2]
    assert pins == ["safe -1", "live 1", "live 2", "safe -1"]


def test_only_a_new_session_leaves_the_safe_state_and_it_starts_afresh(talk):
    answers, pins = talk(hello(), step(0), step(1, kind=top.SAFE), hello(), step(1), hello(2), step(0, 5.0), hello(3))
    assert answers[2] == (top.SAFE_ACK, 1, b"")
    assert statuses(answers) == [0, 2, 0]
    assert pins == ["safe -1", "live 1", "safe -1", "live 5", "safe -1"]


@pytest.mark.parametrize(("bad", "fault"), [(step(1, order=-7), 7), (step(1, x=math.nan), -2)])
def test_a_fault_never_reaches_the_pins(talk, bad, fault):
    answers, pins = talk(hello(), step(0), bad, step(2))
    assert [payload[:1] + payload[5:] for _, _, payload in answers[2:]] == [struct.pack("<BHi", 3, 0, fault)] * 2
    assert pins == ["safe -1", "live 1", "safe -1"]


def test_overruns_stop_a_real_time_run_but_not_a_lockstep_one(talk):
    for real_time, compute_ns, expected in ((1, 10**6, [0] * 4), (1, 10**6 + 1, [0, 0, 2, 2]), (0, 10**7, [0] * 4)):
        answers, _ = talk(hello(real_time=real_time), *map(step, range(4)), compute_ns=compute_ns)
        assert statuses(answers) == expected


def answer_kinds(line):
    """What the protocol asks of an idle device."""
    kinds = []
    for kind, _, payload in top.frames_in(line):
        is_hello = kind == top.HELLO and 0 < len(payload) <= 576 and (len(payload) == 22 or payload[0] != 1)
        kinds += [kind | 0x80] * (is_hello or (kind in (top.STEP, top.SAFE) and len(payload) == 576))
    return kinds


any_frame = st.builds(frame, st.integers(0, 5), st.integers(0, 2**32 - 1), st.binary(max_size=30))


@settings(max_examples=60)
@given(parts=st.lists(st.binary(max_size=700) | any_frame | st.just(step(0))), split=st.integers(1, 255))
def test_arbitrary_bytes_in_arbitrary_splits(talk, parts, split):
    line = b"".join(parts) + hello(version=2)
    assert [kind for kind, _, _ in talk(line, split=split)[0]] == answer_kinds(line)


def test_megabytes_of_damaged_frames_and_hostile_numbers(talk):
    chance, line = random.Random(1), bytearray()
    for turn in range(3000):
        payload = chance.randbytes(chance.choice([576, 576, 575, 577, 3000, 253, 249]))
        piece = bytearray(frame(chance.choice([1, 2, 2, 3]), turn, payload))
        if chance.random() < 0.4:
            at = chance.randrange(len(piece))
            piece[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        line += piece
    assert [kind for kind, _, _ in talk(bytes(line))[0]] == answer_kinds(bytes(line))
    hostile = (
        hello(turn) + frame(top.STEP, 0, chance.randbytes(8) + bytes(8) + chance.randbytes(560)) for turn in range(300)
    )
    assert set(statuses(talk(*hostile)[0])) == {0, 3}
