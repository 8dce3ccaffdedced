"""The runtime's CAN packing, against cantools."""

import ctypes
import math

import cantools
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from firmware_ports.toolchain import RUNTIME, run_tool
from tests.firmware_ports.c_support import STRICT

OK, SATURATED, REFUSED = range(3)
UNSIGNED, SIGNED, FLOAT = range(3)
SIZE = 16


class CanSignal(ctypes.Structure):
    _fields_ = (
        ("start", ctypes.c_uint16),
        ("length", ctypes.c_uint8),
        ("big_endian", ctypes.c_bool),
        ("coding", ctypes.c_int),
        ("scale", ctypes.c_double),
        ("offset", ctypes.c_double),
    )


@pytest.fixture(scope="module")
def can(tmp_path_factory):
    folder = tmp_path_factory.mktemp("can")
    run_tool("gcc", *STRICT, "-shared", "-fPIC", RUNTIME / "gs_can.c", "-o", "can.so", "-lm", folder=folder)
    return ctypes.CDLL(str(folder / "can.so"))


def pack(can, signal, value, filling=0):
    data = ctypes.create_string_buffer(bytes([filling] * SIZE), SIZE)
    return can.gs_can_pack(ctypes.byref(signal), ctypes.c_double(value), data, ctypes.c_size_t(SIZE)), data.raw


def unpack(can, signal, data):
    value = ctypes.c_double(math.nan)
    return can.gs_can_unpack(ctypes.byref(signal), ctypes.byref(value), data, ctypes.c_size_t(SIZE)), value.value


def message_of(signal):
    layout = f"{signal.start}|{signal.length}@{int(not signal.big_endian)}{'+-'[signal.coding != UNSIGNED]}"
    text = f'VERSION ""\nBO_ 1 M: {SIZE} A\n SG_ s : {layout} ({signal.scale},{signal.offset}) [0|0] "" B\n'
    text += f"SIG_VALTYPE_ 1 s : {signal.length // 32};\n" * (signal.coding == FLOAT)
    return cantools.database.load_string(text, "dbc").messages[0]


@st.composite
def signals(draw):
    coding = draw(st.sampled_from([UNSIGNED, SIGNED, FLOAT]))
    length = draw(st.sampled_from([32, 64]) if coding == FLOAT else st.integers(1, 64))
    scale, offset = draw(st.sampled_from([1.0, 0.1, -2.5])), draw(st.sampled_from([0.0, -40.0]))
    return CanSignal(draw(st.integers(0, 55)), length, draw(st.booleans()), coding, scale, offset)


@given(signal=signals(), data=st.binary(min_size=SIZE, max_size=SIZE))
def test_unpacking_and_packing_agree_with_cantools(can, signal, data):
    message = message_of(signal)
    expected = message.decode(data)["s"]
    assume(math.isfinite(expected))
    assert unpack(can, signal, data) == (OK, pytest.approx(expected, rel=1e-15))
    if signal.length <= 48 and abs(expected) < 1e30:
        assert pack(can, signal, expected) == (OK, message.encode({"s": expected}, strict=False))


@pytest.mark.parametrize(
    ("signal", "value", "nearest"),
    [
        (CanSignal(4, 12, False, UNSIGNED, 0.5, 0), 2048, 2047.5),
        (CanSignal(4, 12, False, UNSIGNED, 0.5, 0), -1, 0),
        (CanSignal(7, 16, True, SIGNED, 1, 0), 32767.5, 32767),
        (CanSignal(7, 16, True, SIGNED, 1, 0), -1e300, -32768),
        (CanSignal(0, 64, False, SIGNED, 1, 0), 2.0**63, 2.0**63),
        (CanSignal(0, 32, False, FLOAT, 1, 0), 1e39, 3.4028234663852886e38),
    ],
)
def test_a_value_that_does_not_fit_saturates(can, signal, value, nearest):
    status, data = pack(can, signal, value)
    assert (status, unpack(can, signal, data)[1]) == (SATURATED, nearest)


def test_other_bits_are_kept_and_nonsense_is_refused(can):
    assert pack(can, CanSignal(4, 8, False, UNSIGNED, 1, 0), 0, filling=255)[1][:3] == b"\x0f\xf0\xff"
    assert pack(can, CanSignal(0, 8, False, UNSIGNED, 1, 0), math.nan) == (REFUSED, bytes(SIZE))
    assert pack(can, CanSignal(8 * SIZE - 4, 8, False, UNSIGNED, 1, 0), 1) == (REFUSED, bytes(SIZE))
    assert unpack(can, CanSignal(8 * SIZE - 8, 2, True, UNSIGNED, 1, 0), bytes(SIZE))[0] == REFUSED
    assert unpack(can, CanSignal(0, 32, False, FLOAT, 1, 0), b"\xff" * SIZE)[0] == REFUSED
