"""Warnings that a DC grid is unstable under its constant-power loads, where the circuit would not show that rightly."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import islice

from gridstep_core.fields import Floats
from gridstep_core.units import format_quantity
from plant.circuit.linear_dc import LinearGrid
from plant.network.element import Element, System
from plant.network.model import Network, OpenSwitches
from plant.network.passive import Load, Short
from plant.network.units import Unit
from plant.powerflow.flow import PowerFlow

Worst = Callable[[Element, str], Floats]  # a setting's most harmful magnitudes during the run

_LEAST_SHOWN = 0.95  # of a rate of growth
_FACTORS = (2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 100, 200, 500)  # of the substeps, as advised
_MOST_NODES = 150  # in a DC grid whose eigenvalues are worth the time
_GIVE_A_RESPONSE = 'Give response = "0 s" for an ideal load, or the time constant of the real one.'


def instability_warnings(network: Network, dt: float, worst: Worst, states: list[OpenSwitches]) -> Iterator[str]:
    """Yield the warnings of each DC grid, each for the first of `states` that earns it. `dt` is one substep."""
    suspects = [load for load in network.loads if network.system(load) != System.AC and load.p_exponent < 1]
    if not suspects:
        return
    shorts = frozenset(network.all(Short))  # a fault is no steady state
    states = list(dict.fromkeys(state - shorts | states[0] & shorts for state in states))
    flow_in = cache(partial(_loaded_flow, network, worst))
    for buses in network.subgrids():
        members = set(buses)
        loads = [load for load in suspects if load.bus in members]
        stated = [load for load in loads if "response" in load.given]
        unstated = [load for load in loads if "response" not in load.given]
        if len(buses) * (3 if network.buses[buses[0]].type == System.BIPOLAR else 1) > _MOST_NODES:
            if unstated and any(shunt.capacitance and shunt.bus in members for shunt in network.shunts):
                hidden = "the default response of 20 ms may hide an instability of constant-power loads"
                yield f"{_named(unstated)}: {hidden}. {_GIVE_A_RESPONSE}"
        elif loads:
            grids = [(LinearGrid(flow_in(state), buses, state), _moved(states[0], state)) for state in states]
            yield from islice((text for grid, when in grids for text in _hidden_by_default(grid, unstated, when)), 1)
            yield from islice((text for grid, when in grids for text in _hidden_by_step(grid, stated, when, dt)), 1)


def _moved(start: OpenSwitches, state: OpenSwitches) -> str:
    """Say how a state differs from the start, as the beginning of a sentence."""
    words = {False: ("closed", "open"), True: ("online", "offline")}
    moved = sorted(f"{switch.where} {words[isinstance(switch, Unit)][switch in state]}" for switch in start ^ state)
    return f"with {', '.join(moved[:3])}{' and others' * (len(moved) > 3)}, " if moved else ""


def _named(loads: list[Load]) -> str:
    return ", ".join(load.where for load in loads[:3]) + " and others" * (len(loads) > 3)


def _growth(mode: complex) -> str:
    how = f"swing at {format_quantity(abs(mode.imag) / math.tau, 'Hz')} and grow" if mode.imag else "run away"
    return f"{how} at about {mode.real:.3g} /s"


def _hidden_by_default(grid: LinearGrid, loads: list[Load], when: str) -> Iterator[str]:
    """A load's default `response` damps the oscillation that an ideal constant-power load would feed."""
    loads = list(filter(grid.has_capacitor, loads))
    if loads and (mode := grid.fastest_growth(lambda load: 0.0 if load in loads else load.response)).real > 0:
        yield (
            f"{_named(loads)}: {when}under an ideal constant-power load the voltage would {_growth(mode)}. "
            f"The default response of 20 ms hides that. {_GIVE_A_RESPONSE}"
        )


def _hidden_by_step(grid: LinearGrid, loads: list[Load], when: str, dt: float) -> Iterator[str]:
    """The step adds to a load's lag, and the trapezoidal rule slows the growth of a fast oscillation."""

    def stepped_lag(step_s: float, load: Load) -> float:
        if not load.response:
            return 0.0 if grid.has_capacitor(load) else step_s
        return step_s / -math.expm1(-step_s / load.response)

    def is_shown(step_s: float) -> bool:
        shown = grid.fastest_growth(partial(stepped_lag, step_s))
        return shown.real / (1 + (abs(shown) * step_s / 2) ** 2) >= _LEAST_SHOWN * mode.real

    mode = grid.fastest_growth(lambda load: load.response) if loads else 0j
    if mode.real <= 0 or is_shown(dt):
        return
    if bare := [load for load in loads if not (load.response or grid.has_capacitor(load) or load.power < 0)]:
        yield (
            f"{_named(bare)}: {when}without a capacitor at its bus, an ideal constant-power load is unstable, and "
            "the circuit cannot show that. Add its input capacitor as a shunt, or give it its real response."
        )
        return
    factor = next((factor for factor in _FACTORS if is_shown(dt / factor)), _FACTORS[-1])
    ideal = ' A load with response = "0 s" needs fewer.' * any(load.response for load in loads)
    yield (
        f"{_named(loads)}: {when}under constant power the voltage will {_growth(mode)}, which this step hides or "
        f"understates. Make network.substeps {factor} times as large, or shorten run.step.{ideal}"
    )


def _loaded_flow(network: Network, worst: Worst, opened: OpenSwitches) -> PowerFlow:
    """Return the power flow at the worst loads, whether or not it has a solution."""
    flow = PowerFlow(network)
    for load in network.loads:
        flow[f"{load.name}.power"] = math.copysign(float(worst(load, "power")), load.power)
        for key in ("served", "online"):
            flow[f"{load.name}.{key}"] = worst(load, key)
    for name, switch in network.switches().items():
        flow[name] = switch not in opened
    flow.converges()
    return flow
