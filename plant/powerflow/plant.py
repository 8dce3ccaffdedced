"""The quasi-static plant."""

from __future__ import annotations

from gridstep_core.errors import InputError
from plant.network.passive import Phases, Short
from plant.nodal.block import NetworkPlant
from plant.powerflow.flow import NoSolution, PowerFlow


def starting_flow(plant: NetworkPlant) -> PowerFlow:
    try:
        flow = PowerFlow(plant.network).solve()
    except NoSolution as error:
        plant.has_no_start = True
        raise InputError(f"at the start, {error}") from None
    if dead := flow.dead_buses():
        plant.warnings.append(f"At the start nothing forms the grid at {plant.network.name_buses(dead)}.")
    plant.warnings += flow.low_voltage_warnings()
    return flow


class QuasiStatic(NetworkPlant):
    """A network as a power flow at each step. Every unit sits on its primary control's steady state."""

    kind = "quasi_static"

    def setup(self) -> None:
        for short in self.network.all(Short):
            if short.phases != Phases.ABCG:
                raise InputError(f'{short.where}: an unbalanced short circuit needs plant = "circuit".')
        self.warnings += self.network.balance_notes()
        flow = starting_flow(self)
        flow.totals.sequential = False
        self.hold(flow.layout, flow.kernel)
