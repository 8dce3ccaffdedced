"""An MMC between two buses. Its inductors are branches of the circuit, and its arms are their sources.

The branches are three AC phases, three damped capacitors, the DC capacitor and three legs. A row has the field
names of the block `mmc`, so that both share the circuit equations and the diodes' solver.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, U8, view
from gridstep_core.noise import derive_seed
from plant.circuit.branches import BRANCH
from plant.circuit.models.base import Model, Site, Stage
from plant.circuit.saturation import mark_saturated
from plant.circuit.sources import PEAK
from plant.mmc.blocked import settle_diodes
from plant.mmc.switching import current_slopes
from plant.network.mmc import MmcStation
from plant.nodal.tables import CODE_STEP, UNIT, Failure, model_row

if TYPE_CHECKING:
    from plant.circuit.netlist import Netlist

_DAMPERS, _LEGS = 3, 7  # their offsets from the unit's first branch
ROW = model_row(
    "floating is_blocked has_spent_arm fault insertions gates bypassed v_cap elastance inserted",
    "v_dc counted_for semiconductor_loss",
    MmcStation,
    vectors={"arm_voltage arm_elastance arm_charge diode_voltage": 6, "v_stage": 3, "stages": (2, 12)},
)


class MmcModel(Model):
    row_type, stages = ROW, Stage.BEGIN | Stage.DRIVE | Stage.UPDATE | Stage.MEASURE

    @staticmethod
    def build(netlist: Netlist, site: Site, row: Any) -> None:
        mmc, unit = site.unit, site.row
        netlist.add_filter(site, mmc.damping_resistance)
        v_dc, n = unit["v_dc"], mmc.n
        i_leg = unit["p_dc"] / (3 * v_dc) if site.live else 0.0
        for _ in range(3):
            netlist.add_series(
                unit["plus"], unit["minus"], 2 * mmc.arm_resistance, 2 * mmc.arm_inductance, site.live, current=i_leg
            )
        # Until a controller speaks, the nearest levels hold the steady state.
        lower = np.clip(np.round(n * (0.5 + unit["e_abc"] / v_dc)), 0, n) if v_dc > 0 else np.zeros(3)
        gates = mmc.gates if "gates" in mmc.given else np.arange(n) < np.concatenate((n - lower, lower))[:, None]
        random = np.random.default_rng(derive_seed(netlist.seed, mmc.name))
        arrays = {
            "gates": gates,
            "inserted": gates,
            "bypassed": mmc.bypassed,
            "v_cap": np.full((6, n), mmc.precharge * v_dc / n),
            "elastance": 1 / (mmc.capacitance * (1 + random.uniform(-mmc.tolerance, mmc.tolerance, (6, n)))),
        }
        for name, array in arrays.items():
            netlist.layout.add_array(mmc.name, name, array)
        row["floating"], row["counted_for"] = mmc.wires == 3, -netlist.period  # cycles count from time zero
        row["semiconductor_loss"] = unit["loss"]
        power = 1.5 * netlist.v[site.ends[0][0]] * site.currents[0].conjugate()
        for key, start in (("p_ref", power.real), ("q_ref", power.imag)):
            row[key] = getattr(mmc, key) if key in mmc.given else start

    @staticmethod
    @unchecked
    def kernel(net: Any) -> None:
        rows, units = view(net.rows, net.rows_count, ROW), view(net.units, net.units_count, UNIT)
        for k in range(len(rows)):
            row, unit = rows[k], units[rows[k].unit]
            if net.stage == Stage.BEGIN:
                _sum_arms(net, row)
            elif net.stage == Stage.DRIVE:
                _drive(net, row, unit)
            elif net.stage == Stage.UPDATE:
                _integrate_currents(net, row, unit)
            else:
                _move_charge(row)
                _measure(net, row, unit)


@unchecked
def _sum_arms(net: Any, row: Any) -> None:
    """Inserted capacitors carry one current, so an arm acts as a single capacitor until it switches."""
    count = 6 * row.n
    gates, bypassed, inserted = view(row.gates, count, U8), view(row.bypassed, count, U8), view(row.inserted, count, U8)
    v_cap, elastance = view(row.v_cap, count, F64), view(row.elastance, count, F64)
    row.is_blocked, row.has_spent_arm = row.blocked or row.blocked_by_control, 0
    for arm in range(6):
        voltage = total = 0.0
        for j in range(arm * row.n, (arm + 1) * row.n):
            is_in = (gates[j] != 0 or row.is_blocked != 0) and bypassed[j] == 0
            row.insertions += is_in and inserted[j] == 0 and not row.is_blocked
            inserted[j] = is_in
            voltage += is_in * v_cap[j]
            total += is_in * elastance[j]
        row.arm_voltage[arm], row.arm_elastance[arm], row.arm_charge[arm] = voltage, total, 0.0
        row.has_spent_arm |= total == 0.0


@unchecked
def _read_currents(net: Any, row: Any, unit: Any) -> None:
    branches = view(net.branches, net.branches_count, BRANCH)
    for phase in range(3):
        i_ac, i_leg = branches[unit.branch + phase].i, branches[unit.branch + _LEGS + phase].i
        row.i_arm[phase], row.i_arm[phase + 3] = i_leg + 0.5 * i_ac, i_leg - 0.5 * i_ac


@unchecked
def _drive(net: Any, row: Any, unit: Any) -> None:
    """Find each arm's mean voltage over the substep, from the currents that the buses' voltages will drive."""
    _read_currents(net, row, unit)
    if not unit.live:
        return
    branches = view(net.branches, net.branches_count, BRANCH)
    x, earlier = view(net.x, net.x_count, F64), view(net.earlier, net.earlier_count, F64)
    arms, slope, h, ahead = row.stages[0], row.stages[1], net.span, 0.0 if net.half else 0.5
    row.v_dc = max(x[unit.plus] - x[unit.minus], 1e-6 * unit.v_dc_nominal)
    for phase in range(3):
        node = branches[unit.branch + phase].b
        row.v_stage[phase] = x[node] + ahead * (x[node] - earlier[node])
    for arm in range(6):
        inserted = row.arm_voltage[arm] + row.arm_elastance[arm] * (row.arm_charge[arm] + 0.5 * h * row.i_arm[arm])
        arms[arm], arms[arm + 6] = row.i_arm[arm], row.diode_voltage[arm] if row.is_blocked else inserted
    current_slopes(row, arms, slope)
    if row.is_blocked:
        for arm in range(6):
            arms[arm] += h * slope[arm]
        settle_diodes(row, h)
        if row.fault:
            net.fault = Failure.DIODES.value * CODE_STEP + row.unit
    else:
        for arm in range(6):
            row.diode_voltage[arm] = arms[arm + 6] + 0.25 * h * h * row.arm_elastance[arm] * slope[arm]
    weight, common, voltages = 1.0 if net.half else 2.0, 0.0, row.diode_voltage
    for phase in range(3 if row.floating else 0):
        common += (voltages[phase + 3] - voltages[phase]) * (0.5 / 3.0)
    for phase in range(3):
        ac, leg = branches[unit.branch + phase], branches[unit.branch + _LEGS + phase]
        ac.source = weight * ac.g * (0.5 * (voltages[phase + 3] - voltages[phase]) - common)
        leg.source = -weight * leg.g * (voltages[phase] + voltages[phase + 3])
    right, lost = view(net.right, net.right_count, F64), row.semiconductor_loss / max(row.v_dc, 0.1 * unit.v_dc_nominal)
    right[unit.plus] -= lost
    right[unit.minus] += lost


@unchecked
def _integrate_currents(net: Any, row: Any, unit: Any) -> None:
    before = row.stages[0]
    for arm in range(6):
        before[arm] = row.i_arm[arm]
    _read_currents(net, row, unit)
    for arm in range(6):
        current = 0.5 * (before[arm] + row.i_arm[arm])
        if row.is_blocked:  # only current that meets the capacitors' voltage passes through them
            full = row.arm_voltage[arm] + row.arm_elastance[arm] * row.arm_charge[arm]
            current = max(current, 0.0) * (row.diode_voltage[arm] >= full or before[arm] > 0.0 < row.diode_voltage[arm])
        row.arm_charge[arm] += current * net.span


@unchecked
def _move_charge(row: Any) -> None:
    count = 6 * row.n
    bypassed, inserted = view(row.bypassed, count, U8), view(row.inserted, count, U8)
    v_cap, elastance = view(row.v_cap, count, F64), view(row.elastance, count, F64)
    lowest, highest = math.inf, 0.0
    for arm in range(6):
        for j in range(arm * row.n, (arm + 1) * row.n):
            # The lower diode takes over from an empty capacitor.
            v_cap[j] = max(v_cap[j] + inserted[j] * row.arm_charge[arm] * elastance[j], 0.0)
            if bypassed[j] == 0:
                lowest, highest = min(lowest, v_cap[j]), max(highest, v_cap[j])
    row.v_cap_min, row.v_cap_max = min(lowest, highest), highest


@unchecked
def _measure(net: Any, row: Any, unit: Any) -> None:
    row.i_dc = 0.0
    for arm in range(6):
        row.i_dc += 0.5 * row.i_arm[arm]
    for phase in range(3):
        row.i_circ[phase] = 0.5 * (row.i_arm[phase] + row.i_arm[phase + 3]) - row.i_dc / 3.0
        row.v_grid[phase] = unit.v_abc[phase]
    row.semiconductor_loss = unit.loss  # the circuit's meter found it, and counted it in the network's
    unit.p_dc = unit.v_dc * row.i_dc + row.semiconductor_loss
    resistive = _resistive_loss(net, row, unit)
    unit.loss += resistive
    net.loss += resistive
    if row.has_spent_arm and unit.live and not row.is_blocked and _needs_more_voltage(net, row, unit):
        mark_saturated(net, unit)
    row.counted_for += net.period
    if row.counted_for * net.frequency >= 1.0 - 1e-9:
        row.submodule_switching_frequency = unit.live * row.insertions / (6 * row.n * row.counted_for)
        row.insertions, row.counted_for = 0, 0.0


@unchecked
def _resistive_loss(net: Any, row: Any, unit: Any) -> float:
    branches, loss = view(net.branches, net.branches_count, BRANCH), 0.0
    for phase in range(3):
        upper, lower, damper = row.i_arm[phase], row.i_arm[phase + 3], branches[unit.branch + _DAMPERS + phase].i
        loss += row.arm_resistance * (upper * upper + lower * lower) + row.ac_resistance * (upper - lower) ** 2
        loss += row.damping_resistance * damper * damper
    return float(loss)


def _needs_more_voltage(net: Any, row: Any, unit: Any) -> bool:
    """Whether `p_ref` and `q_ref` need a sinusoid beyond the poles. With few levels, an empty arm alone says little."""
    v = max(unit.v, 0.1 * unit.v_nominal)
    current = complex(row.p_ref, -row.q_ref) / v  # times √3
    current *= min(1.0, math.sqrt(3.0) * unit.current_limit / max(abs(current), 1e-9))
    impedance = complex(unit.filter_resistance, math.tau * net.frequency * unit.filter_inductance)
    return bool(2.0 * PEAK * abs(unit.v + impedance * current) > unit.v_dc)


MODEL = MmcModel
