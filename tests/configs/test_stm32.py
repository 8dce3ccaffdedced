"""The shipped scenarios whose controllers run as single-precision C."""

import ctypes
import warnings

import numpy as np
import pytest

from firmware_ports.generator import Precision, generate
from firmware_ports.native import NativeBlock, NativeModule
from gridstep.running.pipeline import run_scenario
from gridstep.scenario.build import load_scenario
from gridstep.scenario.links_section import pick_link
from gridstep_core.fields import Role
from tests.support import UNTIMED, run

PATIENT = {"board.timeout": 120}
NATIVE = PATIENT | {"board.device": "posix"}
STEPS_IN_AN_HOUR = 36_000_000
STEPS_IN_THREE_CYCLES = 500

# The generated function that keeps the angle, called for an hour without the rest of the step.
AGEING = f"""
void age(struct mmc_mpc *self, const float (*v_grid)[3])
{{
    for (long step = 0; step < {STEPS_IN_AN_HOUR}; step++) {{
        for (int phase = 0; phase < 3; phase++) self->v_grid[phase] = v_grid[step % {STEPS_IN_THREE_CYCLES}][phase];
        MmcController_update_reference(self);
    }}
}}
"""


def test_the_mmc_passes_its_checks_under_the_emulated_chip():
    result = run("mmc_stm32", PATIENT)
    assert result.passed and len(result.checks) == 5, result.checks
    link = result.summary["links"]["board"]
    assert (link["answers"], link["emulated"], link["device_us"]) == (1200, True, None)


def test_the_dc_ring_passes_its_checks_and_the_emulated_chip_gives_the_same_bits():
    """The emulator is slow, so it runs only the start, which has three supervisory cycles."""
    whole = run("dc_ring_stm32", NATIVE)
    assert whole.passed and len(whole.checks) > 20, whole.checks
    with warnings.catch_warnings(action="ignore"):  # that later checks will fail
        start = run("dc_ring_stm32", PATIENT | {"run.duration": 6.5})
    assert start.summary["links"]["board"]["emulated"]
    assert abs(start["sup_dg2.v_shift"][-1]) > 1
    rows = len(start.t) - 1
    for name in ("dg1.p", "dg2.p", "sup_dg2.v_shift", "sup_dg4.v_mean"):
        np.testing.assert_array_equal(start[name][:rows], whole[name][:rows])


@pytest.mark.parametrize("reference", [{}, {"mpc.reference": "pll", "mpc.p_ref": "13.5 MW", "mpc.current_limit": 350}])
def test_after_an_hour_of_phase_angle_in_single_precision_the_loop_still_passes(reference, tmp_path):
    scenario = load_scenario("mmc_stm32", UNTIMED | NATIVE | reference | {"run.duration": 0.25})
    record = pick_link(scenario, None).part.tasks[0].record
    module = generate({"mpc": record}, Precision.SINGLE)
    module.files["block_mmc_mpc.c"] += AGEING
    native = NativeModule(module)
    aged = NativeBlock(native, "mpc")
    turns = 60 * 1e-4 * np.arange(STEPS_IN_THREE_CYCLES)[:, None] - np.arange(3) / 3
    v_grid = (52e3 / np.sqrt(3) * np.sin(2 * np.pi * turns)).astype(np.float32)
    aged.view("v_dc")[...] = 60e3
    native.library.age(ctypes.c_void_p(aged.address), ctypes.c_void_p(v_grid.ctypes.data))

    # An hour has a whole number of cycles, so the grid of a new run goes on where that one ended.
    for name, field in record.block.fields.items():
        if field.role is Role.STATE:
            record.view(name)[...] = aged.view(name)
    assert record.block.started
    result = run_scenario(scenario)
    assert result.passed and len(result.checks) == 5, result.checks
    lead_rad = np.angle(1j * (result["mpc.i_ref"][:, 0] @ np.exp(-2j * np.pi * 60 * result.t)))
    assert abs(lead_rad) < 1e-4
