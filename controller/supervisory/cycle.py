"""The supervisory cycle of Said 4.4: measure, exchange, act, then wait for the grid to settle."""

from __future__ import annotations

import math
from typing import Any

from controller.group import Agent, Attachment, Group
from controller.supervisory import consensus
from gridstep_core.errors import InputError
from gridstep_core.fields import inlet, param, state
from plant.network.element import System
from plant.network.model import Network
from plant.network.units import Control, Unit

_SHORTEST_EXCHANGE_S = 0.25
_SILENT_ROUNDS = 30  # with half of all messages lost, as many in a row are lost once in 1e9 rounds


class Supervisor(Agent):
    """Supervisors count their own rounds, so those of one group must start together."""

    serves_ac = False
    least_slots = 0

    start: float = param("s", "When the first cycle begins", default=0.0, ge=0, fixed=True)
    exchange: float = param("s", "From measuring to acting; by default by the graph", default=0.25, gt=0, fixed=True)
    settling: float = param("s", "From acting to measuring again", default=0.25, gt=0, fixed=True)
    coupling: float = param("", "Gain of the consensus; by default by the graph", default=0.5, gt=0)
    silence: float = param("", "Rounds after which a silent neighbour has left", default=_SILENT_ROUNDS, ge=0)
    needs_company: bool = param(
        "", "It holds still while it hears nobody; by default if it has neighbours", default=False
    )
    online: bool = inlet("", "Its unit is connected", default=True)

    round: int = state("", "Of this cycle; negative before the start")
    acting_round: int = state("", "When it acts")
    cycle_rounds: int = state("", "Length of a cycle")

    def setup(self) -> None:
        self.round = -math.ceil(round(self.start / self.dt, 6)) - 1
        self.acting_round = max(1, round(self.exchange / self.dt))
        self.cycle_rounds = self.acting_round + max(1, round(self.settling / self.dt))
        if max(-self.round, self.cycle_rounds) >= 2**31:
            raise InputError("start, exchange and settling must each be less than 2e9 rounds.")

    def count_round(self) -> None:
        self.round += 1
        if self.round == self.cycle_rounds:
            self.round = 0

    def may_act(self) -> bool:
        """Alone, it would take its own unit for the whole grid, and pull against the others."""
        hears = False
        for slot in range(self.slots):
            hears = hears or self.age[slot] <= self.silence
        return self.round == self.acting_round and (hears or not self.needs_company)

    @classmethod
    def suits(cls, network: Network, element: Any) -> bool:
        is_droop = isinstance(element, Unit) and element.control == Control.DROOP
        return is_droop and (network.system(element) == System.AC) == cls.serves_ac

    @classmethod
    def default_members(cls, network: Network) -> list[Any]:
        return [unit for unit in network.units if cls.suits(network, unit)]

    @classmethod
    def configure(cls, group: Group) -> list[Attachment]:
        network, members = group.network, group.members
        if unfit := [member.name for member in members if not cls.suits(network, member)]:
            raise InputError(f"units: {unfit[0]} is not {'an AC' if cls.serves_ac else 'a DC'} unit under droop.")
        group.require_one_grid()
        assert group.graph
        coupling, rounds = consensus.design(group.graph, group.lag_rounds)
        exchange_s = max(_SHORTEST_EXCHANGE_S, rounds * group.period_s)
        values = {"coupling": coupling, "exchange": exchange_s, "needs_company": len(members) > 1}
        return [Attachment(dict(values)) for _ in members]
