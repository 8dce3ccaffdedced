"""The key `revision` of a table of agents, which chooses the messages and signals of an earlier release."""

from __future__ import annotations

from typing import Any

from gridstep_core.block import Block
from gridstep_core.errors import InputError

REVISED_KINDS = ("agent_flow", "dc_opf", "nodal_prices")
FIRST, LATEST = 1, 2


def choose_revision(
    latest: type[Block], table: dict[str, Any], each: dict[str, dict[str, Any]]
) -> tuple[type[Block], dict[str, Any]]:
    """Return the class that a table's `revision` stands for, and the table without that key."""
    table = dict(table)
    revision = table.pop("revision", LATEST)
    if isinstance(revision, bool) or revision not in (FIRST, LATEST):
        raise InputError(f"revision: write {FIRST} for boards from the first release, or remove this key.")
    if revision == LATEST:
        return latest, table
    from controller.agents.first_revision import FIRST_REVISIONS

    first = FIRST_REVISIONS[latest.kind]
    for key in (key for values in (table, *each.values()) for key in values):
        if key in first.fields and first.fields[key].is_added:
            raise InputError(f"{key}: revision {FIRST} of {latest.kind} works in open loop; remove one of these keys.")
    return first, table
