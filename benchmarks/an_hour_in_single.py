"""Runs the MMC for an hour under its MPC as single-precision C, and then judges the scenario's checks.

    python -m benchmarks.an_hour_in_single [fixed|pll] [SECONDS]

It takes some minutes, so `make bench` leaves it out. A serial link would take ten times as long, so the C
stands in for the block's compiled step.
"""

import ctypes
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from firmware_ports.generator import Precision, generate
from firmware_ports.native import load_library
from firmware_ports.toolchain import C_FLAGS
from gridstep.running import compile_scenario, execute
from gridstep.scenario.build import load_scenario
from gridstep_core.fields import Role
from gridstep_core.loop.program import Program
from gridstep_core.loop.runner import Runner

REFERENCES = {"fixed": {}, "pll": {"mpc.reference": "pll", "mpc.p_ref": "13.5 MW", "mpc.current_limit": "350 A"}}
IN_RECORD = {"f": "double", "i": "int64_t", "b": "bool"}


def single_precision_step(record):
    """A library whose `step_record` takes the block's record. The state stays there, rounded to floats."""
    module = generate({"it": record}, Precision.SINGLE)
    before, after = [], []
    for name, member in module.layout.members.items():
        array, start = record.view(name), record.dtype.fields[name][1]
        loop = f"for (int i = 0; i < {array.size}; i++)"
        ours, theirs = (
            f"(({member.kind.c_name} *)&it.{member.name})[i]",
            f"(({IN_RECORD[array.dtype.kind]} *)(record + {start}))[i]",
        )
        before += [f"{loop} {ours} = {theirs};"] * (member.field.role is not Role.SCRATCH)
        after += [f"{loop} {theirs} = {ours};"] * (member.field.role in (Role.OUTLET, Role.STATE) or name == "fault")
    source = f"""#include "{module.header}"
        static struct {module.name} it;
        void start(void) {{ {module.inits["it"]}(&it); }}
        void step_record(char *record) {{ {" ".join(before)} {module.name}_step(&it); {" ".join(after)} }}"""
    library = load_library(module.files | {"adapter.c": source}, (*C_FLAGS, "-O3"))
    library.start()
    return library


def run_aged(reference, age_s):
    scenario = load_scenario("mmc_21level", REFERENCES[reference] | {"run.duration": 1})
    library, usual = single_precision_step(scenario.assembly.tasks["mpc"].record), Program._compiled_step
    in_c = ctypes.cast(library.step_record, ctypes.c_void_p).value
    with mock.patch.object(
        Program, "_compiled_step", lambda self, task: in_c if task.name == "mpc" else usual(self, task)
    ):
        steps = round(age_s / scenario.assembly.timebase.step_s)
        ageing = Runner(Program(scenario.assembly, steps, [], record_every_steps=steps), False)
        ageing.run(lambda rows: None)
        assert ageing.steps_done == steps, "The run ended early."
        # A plant rests in the first step of a run, so it makes up for that here.
        scenario.assembly.tasks["mmc"].record.block.step()
        program = compile_scenario(scenario)
    with tempfile.TemporaryDirectory() as folder:
        result = execute(scenario, program, Path(folder))
        wave = result["mpc.i_ref"][:, 0] @ np.exp(-2j * np.pi * 60 * (age_s + result.t))
    return result.checks, np.angle(1j * wave)


if __name__ == "__main__":
    checks, lead_rad = run_aged([*sys.argv[1:], "fixed"][0], float([*sys.argv[2:], 3600][0]))
    for check in checks:
        print("pass" if check["passed"] else "FAIL", check["name"], check["message"])
    print(f"The current reference leads the exact grid angle by {lead_rad:.2g} rad.")
    sys.exit(not all(check["passed"] for check in checks))
