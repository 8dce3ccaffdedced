"""Which blocks drive a unit's bridge on the circuit when the scenario names none."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from typing import Any

from controller.group import UnitController
from controller.primary import KINDS as PRIMARY_KINDS
from gridstep.scenario.catalogue import shipped_block
from gridstep_core.block import Block
from gridstep_core.errors import InputError
from gridstep_core.fields import Role
from plant.network.mmc import MmcStation
from plant.network.model import Network
from plant.network.units import BRIDGE_COMMANDS, WAVEFORM_KEYS, Control, Unit


def missing_primaries(network: Network, driven: set[str]) -> Iterator[tuple[str, str, Unit]]:
    """The name of the table, the kind and the unit of each. `driven` has the settings that something else sets."""
    for mmc in network.all(MmcStation):
        if not driven & {f"{mmc.name}.p_ref", f"{mmc.name}.q_ref"}:
            yield "outer", "mmc_outer_loop", mmc
    undriven = {
        unit.name: unit
        for unit in network.units
        if not driven & {f"{unit.name}.{key}" for key in (*BRIDGE_COMMANDS, "gates")}
    }
    for kind in PRIMARY_KINDS:
        block_class = shipped_block(kind)
        assert issubclass(block_class, UnitController)
        for unit in filter(_takes_usual_primary, block_class.default_members(network)):
            if undriven.pop(unit.name, None):
                yield "primary", kind, unit
    yield from (("primary", unit.own_controller, unit) for unit in undriven.values() if unit.own_controller)


def fitting_members(kind: str, members: list[Any], are_listed: bool) -> list[Any]:
    """Those that a shipped block can drive. It is a mistake to list another."""
    if kind in PRIMARY_KINDS:
        fitting = [member for member in members if not isinstance(member, Unit) or _takes_usual_primary(member)]
    elif "gates" in shipped_block(kind).fields:
        fitting = [member for member in members if isinstance(member, MmcStation)]
    else:
        return members
    if are_listed and (unfit := next((member for member in members if member not in fitting), None)):
        own = getattr(unfit, "own_controller", "")
        raise InputError(f"units: {kind} cannot drive {unfit.where}; " + (f"use {own}." if own else "leave it out."))
    return fitting


def drivable_members(block_class: type[Block], members: list[Any], signals: Collection[str]) -> list[Any]:
    """Keep the bridges that take a user's duty ratios or gates. A block that gives voltages, or neither, keeps all."""
    outlets = {key for key, field in block_class.fields.items() if field.role is Role.OUTLET}
    if outlets & {"e", "e_abc"}:
        return members
    commands = outlets & {"duty", "duty_abc", "gates"}
    return [member for member in members if any(f"{member.name}.{key}" in signals for key in commands)] or members


def spared_inlets(member: object, members: list[Any]) -> tuple[str, ...]:
    """Name the inlets of a grid that a block does not drive if its table only takes in all units by default."""
    return ("e", "e_abc", *WAVEFORM_KEYS) if _is_grid(member) and not all(map(_is_grid, members)) else ()


def _is_grid(member: object) -> bool:
    return getattr(member, "control", None) == Control.SLACK


def station_values(network: Network, block_class: type[Block], member: object) -> dict[str, Any]:
    """What a controller of the block `mmc` must be told to drive an MMC of a network."""
    if not (isinstance(member, MmcStation) and {"gates", "reference", "current_limit"} <= block_class.fields.keys()):
        return {}
    return {
        "frequency": network.frequency,
        "neutral": "floating" if member.wires == 3 else "grounded",
        "reference": "pll",
        "current_limit": math.sqrt(2) * member.current_limit,
    }


def _takes_usual_primary(unit: Unit) -> bool:
    return unit.has_bridge and not unit.own_controller
