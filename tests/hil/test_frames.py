"""The frame decoder, against a second implementation. As plain Python, NumPy checks each of its indices."""

import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridstep_core.loop.tables import table
from gridstep_core.memory import U8, address_of, view
from hil.serial import frames
from hil.serial.frames import FRAMER, Framer
from hil.stepper import runnable
from tests.hil import by_the_book as book

LARGEST = 520
runs = st.builds(lambda byte, count: bytes([byte]) * count, st.sampled_from([0, 1, 255]), st.integers(240, 256))
payloads = st.lists(st.binary(max_size=24) | runs, max_size=2).map(b"".join)
messages = st.tuples(st.integers(0, 255), st.integers(0, 2**32 - 1), payloads)
noise = st.binary(max_size=60) | st.builds(lambda data: data * 100, st.binary(max_size=9))
cuts = st.lists(st.integers(0, 2000), max_size=8)


def find_frame(job):
    job.length = frames.next_frame(view(job.framer, 1, FRAMER)[0])


@pytest.fixture(scope="module", params=["compiled", "python"])
def decode(request):
    job = np.zeros(1, table("fault framer length"))
    find = runnable(find_frame, job, request.param == "python")

    def decode_pieces(line, cuts=()):
        framer, found = Framer(LARGEST), []
        job["framer"] = address_of(framer.memory)
        edges = sorted({0, len(line), *(cut % (len(line) + 1) for cut in cuts), *range(0, len(line), 4096)})
        for piece in np.split(np.frombuffer(line, U8), edges):
            framer.buffers["chunk"][: len(piece)] = piece
            framer.table.chunk_start, framer.table.chunk_end = 0, len(piece)
            while find() or job["length"][0]:
                found.append(framer.received(job["length"][0]))
        return found

    return decode_pieces


@given(st.binary(max_size=40))
def test_the_crc_is_zlibs(data):
    array = np.frombuffer(data + b"\0", U8).copy()
    assert frames.crc32(address_of(array), len(data)) == zlib.crc32(data)


@given(messages)
def test_a_frame_is_coded_as_documented_and_within_its_stated_size(message):
    line = Framer(LARGEST).encode(*message)
    assert line == book.encode(*message)
    assert len(line) <= frames.line_bytes(len(message[2]))


@settings(max_examples=60)
@given(st.lists(st.tuples(noise, messages), max_size=3), cuts)
def test_every_frame_is_found_between_noise_however_the_bytes_are_split(decode, items, cuts):
    line = b"".join(garbage + book.encode(*message) for garbage, message in items)
    assert decode(line, cuts) == [message for _, message in items]


@settings(max_examples=60)
@given(st.lists(noise | messages.map(lambda message: book.encode(*message)[1:-1]) | st.just(b"\0"), max_size=6), cuts)
def test_arbitrary_bytes_give_what_the_reference_finds(decode, pieces, cuts):
    line = b"".join(pieces)
    assert decode(line, cuts) == book.decode(line, longest=frames.line_bytes(LARGEST))


@settings(max_examples=60)
@given(messages, st.sets(st.integers(0, 10**6), min_size=1, max_size=3))
def test_a_damaged_frame_is_dropped_and_the_next_is_found(decode, message, bits):
    line = bytearray(book.encode(*message))
    for bit in {8 + bit % (8 * len(line) - 16) for bit in bits}:
        line[bit // 8] ^= 1 << bit % 8
    assert decode(bytes(line) + book.encode(1, 2, b"next")) == [(1, 2, b"next")]


def test_a_frame_too_long_for_the_buffer_is_dropped(decode):
    assert decode(book.encode(1, 1, b"x" * 5000) + book.encode(2, 2)) == [(2, 2, b"")]


def test_the_empty_block_after_a_last_full_one_may_be_left_out(decode):
    message = (1, 0x01010101, b"x" * 245)
    line = book.encode(*message)
    assert line[1] == 255 and line[-2:] == b"\1\0"
    assert decode(line[:-2] + b"\0") == [message]


@pytest.mark.parametrize(("sequence", "tick", "ahead"), [(0, 2**32 - 1, 1), (2**32 - 2, 2**33 + 1, -3), (5, 5, 0)])
def test_the_sequence_number_wraps(sequence, tick, ahead):
    frame = np.frombuffer(frames.HEADER.pack(frames.STEP, sequence), U8).copy()
    assert frames.ticks_since(address_of(frame), tick) == ahead
