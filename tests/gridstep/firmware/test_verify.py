"""`gridstep firmware verify`."""

from firmware_ports.model import Model
from tests.support import UNTIMED_FLAGS, write

VERIFY = ("firmware", "verify")
MMC = (*VERIFY, "mmc_21level", "--set", "run.duration=0.5", "--json")


def miscompile(monkeypatch, old, new):
    files = Model.files.func
    wrong = property(lambda model: {name: text.replace(old, new) for name, text in files(model).items()})
    monkeypatch.setattr(Model, "files", wrong)


def test_in_double_precision_the_mpc_switches_identically(command):
    outcome = command(*MMC, "--set", "mpc.delay=100 us")
    assert (outcome["same"], outcome["steps"], outcome["tolerance"]) == (True, 5000, 1e-12)
    gates, voltages = outcome["outputs"]["mpc.gates"], outcome["outputs"]["mpc.v_arm_ref"]
    assert (gates["decision"], gates["peak"], gates["differing_steps"]) == (True, 1, 0)
    assert voltages["largest"] <= 1e-12 and voltages["peak"] > 50e3


def test_agents_are_verified_though_their_wires_cover_only_a_part_of_each_inbox(command):
    outcome = command(*VERIFY, "pairwise_five_units", "--set", "run.duration=1", "--json")
    assert (outcome["same"], outcome["steps"]) == (True, 100) and outcome["outputs"]["dispatch_gen1.cost"]["peak"] > 0


def test_in_single_precision_it_reports_the_largest_deviation(command):
    outcome = command(*MMC, "--precision", "single")
    current = outcome["outputs"]["mpc.i_ref"]
    assert outcome["same"] is None
    assert 300 * 2**-25 < current["largest"] < 300 * 2**-19 and current["unit"] == "A"


def test_slow_blocks_behind_a_link_are_replayed_at_their_own_rate(command):
    printed = command(*VERIFY, "dc_ring_stm32", "--set", "run.duration=7")
    assert printed.startswith("SAME  sup_dg1, sup_dg2, sup_dg3, sup_dg4:")
    assert "700 steps" in printed and "and 8 more, identical" in printed


def test_a_tolerance_turns_single_precision_into_a_verdict(command, edit_pi):
    single = (*VERIFY, "pi.toml", "--precision", "single")
    assert "largest deviation" in command(*single, "--tolerance", "1e-4")
    assert "DIFFERENT" in command(*single, "--tolerance", "1e-9", status=1)


def test_wrong_c_is_found_where_it_first_shows(command, edit_pi, monkeypatch):
    miscompile(monkeypatch, "self->i_ref - self->i", "self->i_ref * (1 + 1e-11) - self->i")
    outcome = command(*VERIFY, "pi.toml", "--json", status=1)
    assert (outcome["same"], outcome["outputs"]["pi.v"]["first_at_s"]) == (False, 0.1)


def test_no_tolerance_excuses_a_wrong_decision(command, edit_pi, monkeypatch):
    edit_pi("    integral: float", '    limited: bool = outlet("", "At its limit")\n    integral: float')
    edit_pi("        if self.v ==", "        self.limited = abs(unlimited) > 40.0\n        if self.v ==")
    miscompile(monkeypatch, "> 40.0", "> 60.0")
    outputs = command(*VERIFY, "pi.toml", "--tolerance", "10", "--json", status=1)["outputs"]
    assert (outputs["pi.v"]["largest"], outputs["pi.limited"]["first_at_s"]) == (0, 0.1)


def test_a_fault_in_the_c_alone_is_named(command, edit_pi):
    printed = command(
        *VERIFY,
        "pi.toml",
        "--precision",
        "single",
        "--set",
        "pi.ki=1e38",
        "--set",
        "pi.v_max=1e38",
        "--set",
        "load.inductance=1e60",
        status=3,
    )
    assert "At t = 0.1 s of the replay, in C" in printed


def test_a_recording_on_disk_goes_through_the_emulated_chip(command, edit_pi):
    early = ("--set", "step_up.at=0.01", "--set", "run.duration=0.03", "--set", "pi.kp=3", *UNTIMED_FLAGS)
    command("run", "pi.toml", *early, "--out", "plain", "--set", 'record.signals=["pi.v"]', "--no-report", status=1)
    assert "--replayable" in command(*VERIFY, "plain", status=2)
    command("run", "pi.toml", *early, "--out", "full", "--replayable", "--no-report", status=1)
    outcome = command(*VERIFY, "full", "--target", "stm32f405", "--json")
    assert (outcome["same"], outcome["steps"], outcome["outputs"]["pi.v"]["largest"]) == (True, 300, 0)
    assert 30 < outcome["outputs"]["pi.v"]["peak"] < 31.5  # kp × 10 A, so the recording's own settings held


def test_a_setting_of_no_limit_may_be_an_input(command):
    block = """
        from gridstep import Block, inlet, outlet
        class Cap(Block):
            kind = "cap"
            limit: float = inlet("W", "Of a line")
            p: float = outlet("W", "At most 5 W")
            def step(self): self.p = min(self.limit, 5.0)
    """
    write("cap.py", block)
    table = 'blocks.cap = { kind = "cap", file = "cap.py", limit = "line1_2.limit" }'
    write("ring.toml", f'format = 1\nextends = "dc_ring_sharing"\nrun.duration = 0.01\n{table}')
    outcome = command(*VERIFY, "ring.toml", "--block", "cap", "--json")
    assert (outcome["same"], outcome["outputs"]["cap.p"]["peak"]) == (True, 5.0)
