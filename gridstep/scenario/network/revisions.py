"""The forms of one kind of agent: that of an earlier release, by the key `revision`, or that which a grid needs."""

from __future__ import annotations

from typing import Any

from gridstep_core.block import Block
from gridstep_core.errors import InputError
from plant.network.control_modes import Control
from plant.network.model import Network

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


def choose_for_grid(agent: type[Block], network: Network, members: list[Any], table: dict[str, Any]) -> type[Block]:
    """Return the class for these buses, so that only a grid which needs longer messages pays for them."""
    from controller.agents.prices import NodalPrices
    from controller.agents.voltage_holding import VoltageHoldingPrices

    buses = {member.bus for member in members}
    holds = any(unit.is_ac and unit.control == Control.VOLTAGE and unit.bus in buses for unit in network.units)
    is_lossy = any(line.resistance > 0.0 and line.bus in buses for line in network.lines)
    return (
        VoltageHoldingPrices if agent is NodalPrices and holds and is_lossy and table.get("feedback", True) else agent
    )
