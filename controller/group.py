"""How one table attaches a block to each of many elements of a network, and what such a block may learn first."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar

from gridstep_core.block import Block
from gridstep_core.errors import InputError
from gridstep_core.fields import Floats, inlet, param
from plant.communication.graph import Graph
from plant.communication.messages import NEVER
from plant.network.model import Network


@dataclass
class Group:
    """The elements that one `[controls.NAME]` table serves."""

    network: Network
    members: list[Any]  # elements
    values: dict[str, Any]  # the table's own, in SI units, over the defaults of the block's parameters
    period_s: float
    graph: Graph | None = None  # for agents
    lag_rounds: int = 0  # rounds that a message takes, beyond the usual one
    plant_period_s: float = 0.0  # time between two new measurements
    each: dict[str, dict[str, Any]] = field(default_factory=dict)  # the values given to single members, unparsed
    warnings: list[str] = field(default_factory=list)

    def require_one_grid(self) -> set[int]:
        """Return the buses of the grid that all members are on, or refuse members on separate grids."""
        members = self.members
        subgrid = set(self.network.subgrid_of(members[0].bus))
        if apart := [member.name for member in members if member.bus not in subgrid]:
            raise InputError(f"units: {members[0].name} and {apart[0]} are on separate grids; give each its own table.")
        return subgrid


@dataclass
class Attachment:
    """What one member's block is given. The table's values overrule `values`.

    A field that is not named here is matched by name: an inlet or a `shared` parameter with the element's
    signal, and an outlet with the element's setting.
    """

    values: dict[str, Any] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)  # {"demand": "load3.power", "flow[0]": "line1_2.p"}
    outputs: dict[str, str] = field(default_factory=dict)  # {"served": "load3.served"}


class UnitController(Block):
    """A block for one element. Its step knows nothing but its own fields."""

    usual_period_s: ClassVar[float] = 0.0  # when the table gives no period; never less than one step
    state_aliases: ClassVar[dict[str, str]] = {}  # other names by which a scenario may record a state

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        """Return the elements that get a block when the table lists no `units`."""
        return list(network.units)

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        """Design the blocks before the run, and return an attachment for each member. May refuse or warn."""
        return [Attachment() for _ in group.members]


class Agent(UnitController):
    """A controller that exchanges one message with each neighbour in each of its steps, which are its rounds.

    A subclass declares `inbox`, an inlet of shape ("slots", WIDTH), and `outbox`, an outlet of that shape, or of
    shape WIDTH to tell all neighbours the same. Neither has a unit. A slot without a neighbour never hears anything.
    """

    usual_period_s = 0.01
    # Slots are padded to a power of two from here, so that most graphs share a compiled step. 0 pads nothing.
    least_slots = 8

    slots: int = param(
        "", "Number of message slots, one for each neighbour; by default from the graph", default=1, ge=1, le=1024
    )
    age: Floats = inlet(
        "", "Rounds since each neighbour's last message arrived; 0 if it is new", default=NEVER, shape="slots"
    )
