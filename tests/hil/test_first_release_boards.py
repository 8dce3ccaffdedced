"""Boards that the first release flashed still pass the handshake, and work with the host's agents.

The hashes and values here were printed by that release.
"""

import contextlib
import subprocess

import numpy as np
import pytest

import gridstep
from firmware_ports import targets
from firmware_ports.model import Model
from gridstep.scenario.build import load_scenario
from gridstep.scenario.links.firmware import design_of
from gridstep.scenario.links_section import pick_link
from gridstep_core.errors import InputError
from hil.remote import select_part
from tests.hil.rigs import Terminal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# The map hash and the setup hash of a board with all of a scenario's controllers, and then of one with its plant.
HASHES = {
    "ac_islanding": (0xD3A52061, 0xE6BF3667, 0x0B7A11AD, 0xCC9863BF),
    "balance_case14": (0x48F6A9EE, 0xAD4164F3, 0xF98241B1, 0x28547C49),
    "bipolar_congestion": (0xB06FB9CC, 0xBB99DF55, 0x44B8DA66, 0x9EE915DB),
    "dc_feeders_meshed": (0x60C6F35F, 0x007A2CAB, 0x1F6C62B4, 0xBF5BDC39),
    "dc_ring_dispatch": (0xEEB1C3B9, 0x92F11800, 0xE601D43E, 0x1E18AFC2),
    "dc_ring_sharing": (0xDAE21CC5, 0xEDC082A4, 0xE601D43E, 0x1E18AFC2),
    "flow_case14": (0xA3D2AFE6, 0xDFFB3C6D, 0x16A06976, 0x45A13406),
    "hybrid_sharing": (0xE99940CB, 0x9BC5BFF6, 0x5DBA3630, 0x958F9850),
    "master_slave_hierarchy": (0xDD6CD9C8, 0xEFCC4DB4, 0x07A89A86, 0xF37EACE6),
    "mmc_21level": (0x13983981, 0x773A6A51, 0x087DCE75, 0x3D6B5B23),
    "mmc_7level_pwm": (0x792DD8E0, 0x9CCD2CA1, 0x2C4F36FC, 0xD20AC938),
    "pairwise_five_units": (0xA8EA6F40, 0x19ABD784, 0x9D55812A, 0x80F2F5E8),
    "radial9_prices": (0xFCD6B5E1, 0x1BAB64A6, 0x166AE6BF, 0x85C83862),
    "unipolar_ring": (0x912E1807, 0xAE5E2C7B, 0x6E2FF3A2, 0x6466B1B9),
}
TABLES = {"bipolar_congestion": "opf", "unipolar_ring": "opf", "flow_case14": "flow", "radial9_prices": "market"}


@pytest.mark.parametrize("name", HASHES)
def test_the_hashes_are_those_of_the_first_release(name):
    assembly = load_scenario(name, {f"{TABLES[name]}.revision": 1} if name in TABLES else {}).assembly
    tasks = [task for task in assembly.ordered_tasks() if not task.measures]
    parts = [
        select_part(assembly, "board", [task.name for task in tasks if task.is_plant == is_plant])
        for is_plant in (False, True)
    ]
    assert tuple(value for part in parts for value in (part.map_hash, part.setup_hash)) == HASHES[name]


@pytest.mark.parametrize(
    ("name", "table", "signal", "early", "final"),
    [
        ("radial9_prices", "market", "market_bus2.price", 8.567049976915815e-09, 7.698293172692533e-09),
        ("bipolar_congestion", "opf", "opf_bus1.price", 2002.7167644252374, 1996.0389236669205),
        ("flow_five_bus", "flow", "flow_bus3.v_estimate", 104929.95738354896, 105000.0),
    ],
)
def test_revision_1_iterates_as_the_first_release_did(name, table, signal, early, final):
    result = gridstep.run(name, set={f"{table}.revision": 1, "run.duration": 4, "record.signals": [signal]})
    assert result[signal][[10, -1]] == pytest.approx([early, final], rel=1e-9, abs=0)


@pytest.mark.parametrize("revision", [1, 2])
def test_an_unchanged_scenario_takes_the_revision_of_its_board(revision, tmp_path):
    line = Terminal(tmp_path / "board")
    short = {"run.duration": 4, "timing.judge": False}
    link = {"kind": "serial", "blocks": "market_bus2", "port": line.path, "timeout": 60, "connect_timeout": 60}
    stated = short | {"market.revision": revision}
    part = pick_link(load_scenario("radial9_prices", stated | {"links.board": link}), None).part
    built = targets.build("posix", Model(design_of(part)), tmp_path)
    with contextlib.closing(line), subprocess.Popen(built.command, stdin=line.far, stdout=line.far) as device:
        try:
            result = gridstep.run("radial9_prices", set=short | {"links.board": link})
        finally:
            device.kill()
    software = gridstep.run("radial9_prices", set=stated)
    assert np.array_equal(result["market_bus2.price"], software["market_bus2.price"])
    assert any("holds revision 1" in note for note in result.summary["notes"]) == (revision == 1)
    assert ("revision = 1" in result.scenario.read_text()) == (revision == 1)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"market.revision": 3}, "revision: write 1"),
        ({"market.revision": 1, "market.filter_time": 1}, "filter_time: revision 1"),
        ({"market.revision": 1, "market.each.bus2.feedback": True}, "feedback: revision 1"),
    ],
)
def test_what_a_revision_lacks_is_refused(values, words):
    with pytest.raises(InputError, match=words):
        load_scenario("radial9_prices", values)


@pytest.mark.parametrize(
    ("values", "crosses"),
    [
        ({}, False),
        ({"report.plots.All": ["mmc.s*", "mmc.i*"]}, False),
        ({"links.board.outputs": ["mmc.*"]}, False),
        ({"report.plots.One": ["mmc.submodule_switching_frequency"]}, True),
        ({"record.signals": ["mmc.*", "mpc.*", "mmc.submodule_switching_frequency"]}, True),
    ],
)
def test_an_added_outlet_crosses_a_link_only_if_it_is_named(values, crosses):
    scenario = load_scenario("mmc_7level", {"links.board": {"kind": "serial", "blocks": "mmc"}} | values)
    assert ("switching_frequency" in pick_link(scenario, None).part.map_text) == crosses
    assert any("switching_frequency" in signal.name for signal in scenario.recorded) == crosses
