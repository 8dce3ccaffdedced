"""Every compiled controller that ships becomes C that behaves like its Python. To try one: pytest FILE -k KIND"""

import functools
import importlib
import pkgutil

import numpy as np
import pytest

import controller
from firmware_ports.generator import Precision, generate
from firmware_ports.toolchain import RUNTIME, run_tool, write_files
from gridstep.scenario.build import load_scenario
from gridstep.scenario.catalogue import SHIPPED_KINDS
from gridstep.scenario.document import flatten, read_document, shipped_names
from gridstep_core.block import Block
from gridstep_core.fields import Role
from gridstep_core.io_block import IoBlock
from gridstep_core.record import Record
from tests.firmware_ports.c_support import STRICT, translated

STEPS = 150
TRAP_WRONG_INDICES = ("-fsanitize=bounds", "-fsanitize-undefined-trap-on-error")


def find_blocks():
    """In the package itself, so that none can be left out of a list."""
    modules = (importlib.import_module(m.name) for m in pkgutil.walk_packages(controller.__path__, "controller."))
    classes = (value for module in modules for value in vars(module).values() if isinstance(value, type))
    blocks = (each for each in classes if issubclass(each, Block) and each.__module__.startswith("controller."))
    return {block.kind: block for block in blocks if block.kind}


BLOCKS = find_blocks()
# An IoBlock hands its work to Python on another thread, so it is no compiled controller.
CONTROLLERS = sorted(kind for kind, block in BLOCKS.items() if not issubclass(block, IoBlock))


def blank_record(block_class, size=3):
    """Laid out without `setup`, so that it needs no valid parameters."""
    block = block_class.__new__(block_class)
    block.setup = lambda: None
    block._values = {
        name: np.zeros([part if isinstance(part, int) else size for part in field.shape]) if field.shape else size
        for name, field in block_class.fields.items()
    }
    return Record(block, 1e-4)


@functools.cache
def tables_of(scenario):
    return flatten(read_document(scenario).tables)


@functools.cache
def tasks_of(scenario):
    return {task.record.block.kind: task for task in load_scenario(scenario).assembly.ordered_tasks()}


def shipped_record(kind):
    """As a shipped scenario sets it up, if one does. A network also makes blocks that its file does not name."""
    plain = [name for name in shipped_names() if not any(key.startswith("links.") for key in tables_of(name))]
    runs = [name for name in plain if "run.step" in tables_of(name)]
    for name in sorted(runs, key=lambda name: (kind not in tables_of(name).values(), "case" in name)):
        if task := tasks_of(name).get(kind):
            for wire in task.wires:
                wire.target.data[...] = wire.source.data
            return task.record
    return blank_record(BLOCKS[kind])


def stir(record, usual, chance):
    """Inlets near their first values, with some at zero, at one or anywhere. Its messages come back to it at times."""
    for name, first in usual.items():
        noise = chance.normal(size=first.shape)
        if first.dtype == float:
            choices = [first * (1 + 0.05 * noise), first + 0.1 * noise, 0.0, 1.0, 100 * noise]
            record.view(name)[...] = choices[chance.choice(5, p=[0.3, 0.3, 0.3, 0.05, 0.05])]
        else:
            record.view(name)[...] = np.where(noise > 1.8, first == 0, first)
    if "inbox" in usual and "outbox" in record.block.fields and chance.random() < 0.7:
        record.view("inbox")[...], record.view("age")[...] = record.view("outbox"), 0.0


def test_the_search_finds_all_that_a_scenario_can_name():
    assert {kind for kind, place in SHIPPED_KINDS.items() if place.startswith("controller.")} <= set(BLOCKS)
    assert {"mmc_mpc", "dc_droop", "deps"} <= set(CONTROLLERS)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_shipped_controller_becomes_clean_c_that_steps_like_its_python(kind, tmp_path):
    record = shipped_record(kind)
    write_files(tmp_path, generate({"it": record}, Precision.SINGLE).files)
    assert run_tool("gcc", *STRICT, f"-I{RUNTIME}", "-fsyntax-only", f"block_{kind}.c", folder=tmp_path) == ""
    native = translated(record, "double", *TRAP_WRONG_INDICES)

    fields, chance, compared = record.block.fields, np.random.default_rng(1), 0
    usual = {name: record.view(name).copy() for name in fields if fields[name].role is Role.INLET}
    kept = [name for name in fields if fields[name].role in (Role.OUTLET, Role.STATE, Role.BUILT_IN)]
    if "start" in fields and "round" in fields:  # a supervisor would wait for longer than this test lasts
        record.block.round = -2
    for step in range(STEPS):
        before = record.memory.copy()
        stir(record, usual, chance)
        record.block.t = step * record.block.dt
        for name in fields:
            native.view(name)[...] = record.view(name)
        try:
            with np.errstate(all="ignore"):
                record.block.step()
        except (ArithmeticError, IndexError, ValueError):
            record.block.fault = -1
        if record.block.fault or not np.isfinite(record.watched).all():  # inputs that make no sense to it
            record.memory[:] = before
            continue
        native.step()
        for name in kept:
            in_c, in_python = native.view(name), record.view(name)
            if not np.array_equal(in_c, in_python):
                allowed = 1e-12 * max(np.abs(in_python).max(), 1.0) if in_python.dtype == float else 0
                np.testing.assert_allclose(in_c, in_python, rtol=0, atol=allowed, err_msg=f"{name} in step {step}")
        compared += 1
    assert compared >= STEPS // 2
