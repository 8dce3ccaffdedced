"""Sentences about a result that the terminal and the report share."""

from __future__ import annotations

from gridstep.results.summary import Summary
from gridstep_core.loop.figures import Timing

CAUSES = {
    "none": "within budget",
    "compute": "the step took too long: slow code, a block that waits, or an interrupt",
    "block_budget": "a block exceeded its own budget",
    "preempted": "the loop lost its CPU in mid-step",
    "late_start": "the host started the step late",
    "backlog": "catching up after an earlier overrun",
}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_overruns(timing: Timing, steps: int) -> str:
    text = f"{counted(timing['overruns'], 'overrun')} in {counted(steps, 'step')}"
    if timing["max_overruns"] is None:
        return f"{text} (not judged)"
    text += f" ({timing['max_overruns']:,} allowed)"
    if timing["overruns"]:
        allowed = "" if timing["max_in_a_row"] is None else f" ({timing['max_in_a_row']:,} allowed)"
        text += f", at most {timing['overruns_in_a_row']:,} in a row{allowed}"
    for name, block in timing["blocks"].items():
        if not block["passed"]:
            text += (
                f"; '{name}' exceeded its budget in {block['overruns']:,} of its own {block['calls']:,} steps "
                f"({block['max_overruns']:,} allowed), at most {block['overruns_in_a_row']:,} in a row"
            )
    return text


def describe_mode(summary: Summary) -> str:
    mode = "real time" if summary["realtime"] else "free-running"
    return f"{mode}, {'compiled' if summary['compiled'] else 'plain Python'}"
