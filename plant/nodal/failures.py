"""A solver's fault code, in words that name the element."""

from __future__ import annotations

from plant.network.element import System
from plant.network.model import Network
from plant.network.units import Battery
from plant.nodal.tables import CODE_STEP, Failure

_STEEP_DROOP = (
    "as when droop lines ask for far more than their units' limits. "
    "`gridstep study powerflow`, with study.at at this time, searches further."
)


def explain(network: Network, code: int, is_proven: bool = True) -> str:
    """Without `is_proven`, all that is known is that one power flow found no solution."""
    failure, index = divmod(code, CODE_STEP)
    if failure == Failure.UNFORMED:
        subgrid = network.subgrid_of(index)
        controls = "droop, master" if network.buses[index].type == System.AC else "droop, voltage"
        cut_off = "" if any(unit.bus in subgrid for unit in network.units) else "it is floating, without any source; "
        return (
            f"nothing forms the grid at {network.name_buses(subgrid)}: {cut_off}it needs a line to a live bus, "
            f"or a unit online whose control is {controls} or slack, or a converter that forms it."
        )
    if failure == Failure.COLLAPSE and not is_proven:
        return (
            f"the power flow did not converge, and its voltage was lowest at {network.buses[index].name}. The load "
            f"may be beyond voltage collapse, or the solver may have missed a solution, {_STEEP_DROOP}"
        )
    if failure == Failure.COLLAPSE:
        return (
            f"the load is beyond voltage collapse: the power flow has no solution, and {network.buses[index].name} "
            "is the weakest bus. Lower the load or strengthen the network."
        )
    if failure == Failure.OVERLOAD:
        remedy = " A battery gives nothing when empty, and takes nothing when full."
        remedy *= isinstance(network.units[index], Battery)
        if not is_proven:
            return (
                f"the power flow found no solution with {network.units[index].name} at its limit too. If the units "
                f"cannot balance the load, the grid collapses: change the load, or the units' limits.{remedy} "
                f"If they can, the solver has missed a solution, {_STEEP_DROOP}"
            )
        return (
            f"the grid collapses because the units cannot balance the load: with {network.units[index].name} "
            "at its limit too, nothing is left to form it. Change the load, or the units' limits."
        ) + remedy
    if failure == Failure.UNSETTLED:
        return (
            f"the power flow could not settle which units are at a limit: {network.units[index].name} kept moving "
            "onto and off its own. The grid may still have a steady state; widen that unit's limits, or give it droop."
        )
    if failure == Failure.SINGULAR:
        return (
            "the power flow has no single solution. Look for two units or converters that hold the same voltage "
            "or frequency without droop, and for a load beyond collapse."
        )
    if failure == Failure.LOW_VOLTAGE:
        return (
            f"the voltage has collapsed: {network.loads[index].name} cannot draw its power. "
            "Lower the load or strengthen the network."
        )
    if failure == Failure.OFF_FREQUENCY:
        return (
            f"the frequency at {network.buses[index].name} has collapsed or run away: the units cannot balance "
            "the load, or their control is unstable. Check their f_set and f_droop against the network's frequency."
        )
    if failure == Failure.DIVERGED:
        return f"the voltage at {network.buses[index].name} has run away; the control is unstable."
    if failure == Failure.DIODES:
        return f"the currents through the diodes of {network.units[index].name} did not converge."
    return "the solver went outside its memory; please report this with the scenario."
