import numpy as np
import pytest

from gridstep import Block, Floats, InputError, inlet, outlet, param, state
from gridstep_core.record import Record
from tests.blocks import Gain


class Table(Block):
    kind = "table"

    points: Floats = param("V", "Any number of points", shape=(None,))
    count: int = state("", "Twice their number")
    doubled: Floats = outlet("V", "Sized by setup", shape="count", safe=2.0)
    flag: bool = outlet("", "Between the floats in the source")
    total: float = state("V", "Their sum")

    def setup(self):
        self.count = 2 * len(self.points)
        self.total = 1 / int(self.points.sum())


def test_attributes_are_the_record():
    block = Gain(gain="50 %", u="2 kV")
    record = Record(block, 1e-3)
    assert block.y == -1
    block.step()
    assert record.view("y") == 1000
    assert record.address % 64 == 0


def test_sizes_come_from_values_and_from_setup():
    record = Record(Table(points=["1 V", 3]), 1e-3)
    assert record.watched.tolist() == [2, 2, 2, 2, 0.25]
    assert np.shares_memory(record.outlets, record.view("flag"))


def test_every_bad_value_is_reported():
    with pytest.raises(InputError) as caught:
        Gain(gian=2, gain=-1, u="3 A")
    assert len(caught.value.problems) == 3
    assert "Did you mean 'gain'?" in str(caught.value)
    assert "at least 0" in str(caught.value)


def test_a_failing_setup_names_its_line():
    with pytest.raises(InputError, match=r"test_block.py:\d+: ZeroDivisionError"):
        Record(Table(points=[0]), 1e-3)


def test_bad_declarations_are_all_reported():
    with pytest.raises(InputError) as caught:

        class Wrong(Gain):
            period: float = param("s", "A key of the scenario")
            power: float = param("kW", "Not SI")
            untyped = inlet("V", "No annotation")
            row: Floats = state("V", "No such size", shape="m")
            gain = 2.0

    assert sorted(problem.split(":")[0] for problem in caught.value.problems) == [
        f"Wrong.{name}" for name in ("gain", "period", "power", "row", "untyped")
    ]


def test_a_huge_block_is_refused_before_memory_is_spent():
    class Huge(Block):
        x: Floats = state("", "Eight terabytes", shape=(10**6, 10**6))

    with pytest.raises(InputError, match="1 GiB"):
        Record(Huge(), 1.0)
