"""The shipped scenarios with a link, each with its device in a second process, against their software runs."""

import functools

import numpy as np
import pytest

from tests.support import run

RING = {"run.duration": "2 s", "controls.sup.start": "0.2 s", "events.load_falls.at": "1 s"}
PATIENT = {"board.timeout": 60}
pytestmark = pytest.mark.filterwarnings("ignore:Check .* will fail")  # the runs end before their windows


@functools.cache
def ring_in_software():
    return run("dc_ring_sharing", RING)


@pytest.mark.parametrize(("link", "tolerance"), [("serial", 0), ("modbus", 0), ("can", 1e-5)])
def test_the_ring_matches_its_software_run_to_the_wires_precision(link, tolerance):
    software, result = ring_in_software(), run(f"dc_ring_{link}", RING | PATIENT)
    board = result.summary["links"]["board"]
    assert board["passed"] and board["answers"] == 200 and board["safe_confirmed"] and board["device"] == "python"
    assert np.ptp(software["sup_dg2.v_shift"]) > 1
    for name in ("dg1.p", "dg2.p", "dg3.v", "dg4.v", "sup_dg1.v_mean", "sup_dg2.v_shift"):
        np.testing.assert_allclose(result[name], software[name], rtol=0, atol=tolerance * abs(software[name]).max())


def test_the_mmc_matches_its_software_run_bit_for_bit():
    short = {"run.duration": "0.1 s"}
    software, result = run("mmc_21level", short), run("mmc_serial", short | PATIENT)
    assert result.passed and result.summary["links"]["board"]["answers"] == 1000
    for name in ("mmc.i_ac", "mmc.v_cap_max", "mpc.inserted"):
        np.testing.assert_array_equal(result[name], software[name])
