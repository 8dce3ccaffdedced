"""The circuit as a block."""

from __future__ import annotations

import functools
import math
from typing import Any

from gridstep_core.errors import InputError, Problems
from gridstep_core.memory import address_of, call_kernel
from gridstep_core.units import format_quantity
from plant.circuit.kernel import advance
from plant.circuit.netlist import Netlist
from plant.circuit.overload import POWER_MARGIN_PU
from plant.circuit.saturation import saturation_notes, short_dc_links
from plant.circuit.takeover import ALL_PHASES, AWAITS
from plant.network.element import Element, System
from plant.network.model import Network
from plant.network.passive import Short
from plant.network.units import BRIDGE_COMMANDS, Battery, Bridge, Control, Unit
from plant.nodal.block import NetworkPlant
from plant.nodal.failures import explain
from plant.nodal.layout import kernel_address
from plant.powerflow.plant import starting_flow

_LEAST_STEPS_IN_A_CYCLE = 40
_SUBSTEPS_IN_A_CARRIER_CYCLE = 20
MAX_SUBSTEPS = 10_000
_RIPPLE_MARGIN_PU = 0.05
_CHARGE_MARGIN = 0.005
_MOST_NOTES = 4
_ALTERNATIVE = 'or use plant = "quasi_static".'


class Circuit(NetworkPlant):
    """A network's waveforms, from the steady state of its power flow."""

    kind = "circuit"
    has_waveforms = True

    def __init__(self, network: Network, substeps: int | None = None) -> None:
        super().__init__(network)
        self._given_substeps = substeps

    @property
    def substeps(self) -> int:
        """By default one, or enough to show the ripple of each switched bridge."""
        switched = [unit for unit in self.network.units if unit.bridge == Bridge.SWITCHED]
        cycles = max((self._carrier_hz(unit) * self.dt for unit in switched), default=0.0)
        return self._given_substeps or max(1, math.ceil(_SUBSTEPS_IN_A_CARRIER_CYCLE * cycles - 1e-9))

    def _is_switched(self) -> bool:
        return any(unit.bridge == Bridge.SWITCHED or "gates" in unit.fields for unit in self.network.units)

    def _carrier_hz(self, unit: Unit) -> float:
        return 1 / self.dt if math.isnan(unit.switching_frequency) else unit.switching_frequency

    def drive(self, element: str, key: str, phase: int | None = None, from_start: bool = True) -> None:
        """Say that something sets an inlet, or one phase of it. The circuit ignores some inlets without that."""
        value = functools.partial(self.layout.value, element)
        if key == "i_injected":
            self.layout.header.injecting = 1
        elif key in BRIDGE_COMMANDS:
            follows = value("follows_duty" if key.startswith("duty") else "follows_e")
            if not (from_start or follows) and value("control") == Control.SLACK:
                value("e")[...] = value("v_seen")
                if key == "e_abc":
                    value("e_abc")[...] = value("target")[...] = value("v_abc")
            follows[...] |= AWAITS if not from_start else ALL_PHASES if phase is None else 1 << phase

    def drive_source_from(self, element: str, key: str, phase: int | None, time_s: float) -> None:
        """Say that a source's `e` or `e_abc` has no real value before a time, so that it keeps its own until then."""
        self.drive(element, key, phase, from_start=False)
        self.layout.value(element, "given_from")[slice(None) if phase is None else phase] = time_s

    def given_zeros_for(self, element: str) -> float:
        """For how long, in s, a source was given nothing but 0 V at first."""
        return float(self.layout.value(element, "zero_until") - self.layout.value(element, "given_from")[0])

    def setup(self) -> None:
        self._check()
        shorts = [short for short in self.network.all(Short) if short.closed]
        for short in shorts:
            short.closed = False
        flow = starting_flow(self)
        self.warnings += short_dc_links(self.network, flow.layout["units"])
        layout, kernel = Netlist(flow, self.dt, self.substeps, self.seed).layout, kernel_address(advance)
        layout.pack()
        call_kernel(kernel, address_of(layout.memory))  # to time zero, which gives every output its first value
        if layout.header.fault:
            raise InputError(explain(self.network, layout.header.fault))
        layout["units"]["soc"] = layout["units"]["soc_initial"]
        for short in shorts:
            short.closed = layout.value(short.name, "closed")[...] = True
        self.hold(layout, kernel)

    def notes(self) -> list[str]:
        saturated = saturation_notes(self.network, self.layout["units"])  # they may explain a fault, too
        return super().notes() + saturated + ([] if self.fault else self._overdrawn())

    def _shows_power(self, row: Any) -> bool:
        """Under unbalance or distortion, the power at one instant says little."""
        is_disturbed = any(self.layout.value(short.name, "closed") for short in self.network.all(Short))
        if "grid" in self.layout.tables:
            is_disturbed |= not self.layout["grid"]["is_plain"].all() or bool(self.layout.header.sagging)
        return super()._shows_power(row) and not (row["is_ac"] and (is_disturbed or self.network.balance_notes()))

    def _overdrawn(self) -> list[str]:
        """A bridge gives what the circuit draws, even from an empty battery, until its control has given way."""
        network, notes = self.network, []
        margin_pu = _RIPPLE_MARGIN_PU if self._is_switched() else POWER_MARGIN_PU
        for unit, row in zip(network.units, self.layout["units"], strict=True):
            p, low, high = row["p"], row["p_floor"], row["p_available"]
            margin = margin_pu * unit.rating
            is_bound = unit.control != Control.SLACK and self._shows_power(row)
            if is_bound and not low - margin <= p <= high + margin:
                given, least, most = (format_quantity(float(value), "W") for value in (p, low + 0.0, high))
                notes.append(
                    f"At the end {unit.name} gives {given}, outside what it can: {least} to {most}. "
                    "The grid is overloaded, unstable or not yet settled."
                )
            elif isinstance(unit, Battery) and not -_CHARGE_MARGIN <= row["soc"] <= 1 + _CHARGE_MARGIN:
                notes.append(f"At the end {unit.name} has a charge of {row['soc']:.1%}, which no battery can have.")
        return notes[:_MOST_NOTES]

    def _check(self) -> None:
        network, problems = self.network, Problems()
        longest_s = 1 / (_LEAST_STEPS_IN_A_CYCLE * network.frequency)
        if self.dt > longest_s * (1 + 1e-9) and any(bus.type == System.AC for bus in network.buses):
            longest = format_quantity(longest_s, "s")
            problems.add(
                "",
                f"an AC circuit needs a step of at most {longest}; shorten run.step or network.period, {_ALTERNATIVE}",
            )
        signs: list[tuple[Element, str]] = [
            (e, key) for e in network.lines for key in ("resistance", "inductance", "capacitance")
        ]
        signs += [(shunt, "resistance") for shunt in network.shunts]
        for element, key in signs:
            if getattr(element, key) < 0:
                problems.add(
                    f"{element.where}: {key}", f"a circuit cannot have a negative one; correct it, {_ALTERNATIVE}"
                )
        for unit in network.units:
            if unit.bridge == Bridge.SWITCHED and unit.dead_time * self._carrier_hz(unit) >= 0.5:
                problems.add(f"{unit.where}: dead_time", "it takes half a switching period or more; shorten it.")
            if unit.control != Control.SLACK and math.isinf(unit.rating):
                problems.add(f"{unit.where}: rating", "missing; the circuit sizes the unit's filter and control by it.")
        if self.substeps > MAX_SUBSTEPS:
            problems.add(
                "",
                f"it needs {self.substeps:,} substeps in a period; check switching_frequency, or shorten the step.",
            )
        problems.raise_any()
