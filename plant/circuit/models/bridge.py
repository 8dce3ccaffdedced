"""A two-level bridge with DC rails, switched or averaged: three legs on AC, or one on DC or a single phase.

The rails are a stiff source, or a bus with a capacitor, from which the legs then draw their current.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from gridstep_core.block import unchecked
from gridstep_core.memory import F64, view
from plant.circuit.branches import BRANCH
from plant.circuit.models.base import Model, Site, Stage
from plant.circuit.models.legs import LOWER, UPPER, follow_legs
from plant.circuit.saturation import mark_saturated
from plant.circuit.takeover import ALL_PHASES, AWAITS, shown
from plant.network.availability import Energy
from plant.network.dc_converter import DcConverter
from plant.network.units import Bridge, Converter, Modulation
from plant.nodal.tables import UNIT, model_row

if TYPE_CHECKING:
    from plant.circuit.netlist import Netlist

# `inductor` is the branch of the first leg, `node` the one that it feeds, and `link` the capacitor across the rails,
# or -1. `midpoint` is the share of the DC voltage at which the load returns. The vectors are those of `legs.py`.
ROW = model_row(
    "legs first_phase floats gated is_boost follows_duty inductor node link link_is_stiff i_bridge_samples v_samples",
    "dc_voltage midpoint carrier mean_power power_sum mean_square square_sum mean_current missed_sum "
    "link_current link_before link_mean link_sum",
    DcConverter,
    vectors={"ratio duty_seen current opposing slope voltage lowest highest mean_voltage turn_on on_diode": 3},
    int_vectors={"command": 3},
)
_LEAST_DC_PU = 1e-6
_ROUNDING = 1e-6  # of a duty ratio that was computed in single precision


class BridgeModel(Model):
    row_type, stages = ROW, Stage.BEGIN | Stage.DRIVE | Stage.UPDATE | Stage.MEASURE

    @staticmethod
    def build(netlist: Netlist, site: Site, row: Any) -> None:
        unit = site.unit
        row["legs"] = legs = 3 if unit.is_ac and not unit.is_single_phase else 1
        row["first_phase"] = first = int(unit.phases) if unit.is_single_phase else 0
        row["floats"], row["midpoint"], row["gated"] = unit.wires == 3, 0.5 * unit.is_ac, UPPER | LOWER
        row["inductor"], row["node"], row["link"] = netlist.branch_count + first, site.ends[first][0], -1
        if isinstance(unit, DcConverter):
            v_dc = _add_half_bridge(netlist, site, row)
        else:
            netlist.add_filter(site)
            v_dc = unit.dc_voltage
            if isinstance(unit, Converter):
                row["link"], v_dc = netlist.branch_count - 1, site.row["v_dc"]
                row["link_is_stiff"] = netlist.is_stiff(unit.buses[1], unit.dc_capacitance)
                row["link_sum"] = site.row["p_dc"] / v_dc if site.live else 0.0
        if unit.bridge != Bridge.SWITCHED or math.isnan(unit.switching_frequency):
            row["switching_frequency"] = 1 / netlist.period
        row["link_before"] = row["link_sum"]
        netlist.layout.header.pulsed |= row["link"] >= 0 and unit.bridge == Bridge.SWITCHED and netlist.substeps > 1
        row["carrier"] = -row["switching_frequency"] * netlist.period % 1.0  # so that a cycle starts at time zero
        row["follows_duty"] = ALL_PHASES * bool(unit.given & {"duty", "duty_abc"})
        row["command"], row["turn_on"] = LOWER, -1.0
        if not row["follows_duty"] and v_dc > 0:
            row["duty_abc"] = np.clip(row["midpoint"] + site.row["e_abc"] / v_dc, 0, 1)
            row["duty"] = 1 - row["duty_abc"][0] if row["is_boost"] else row["duty_abc"][0]
        row["duty_seen"] = row["duty_abc"] if unit.is_ac else row["duty"]
        for name in ("i_bridge_samples", "v_samples"):
            netlist.layout.add_array(unit.name, name, np.zeros((netlist.substeps, legs)))

    @staticmethod
    @unchecked
    def kernel(net: Any) -> None:
        rows, units = view(net.rows, net.rows_count, ROW), view(net.units, net.units_count, UNIT)
        for k in range(len(rows)):
            row, unit = rows[k], units[rows[k].unit]
            if net.stage == Stage.DRIVE:
                _drive(net, row, unit)
            elif net.stage == Stage.UPDATE:
                _sample(net, row, unit)
            elif net.stage == Stage.BEGIN:
                _modulate(net, row, unit)
            else:
                _measure(net, row, unit)


def _add_half_bridge(netlist: Netlist, site: Site, row: Any) -> float:
    """Its branches are the inductor, the capacitor at its bus, and that at its source. Returns the rails' voltage."""
    unit, earth = site.unit, netlist.earth
    own, source = (int(node) for node in netlist.layout["buses"]["node"][list(unit.buses)])
    low, high = (source, own) if unit.is_boost else (own, source)
    current = -site.row["p_dc"] / netlist.v[source].real if unit.is_boost and site.live else site.currents[0].real
    netlist.add_series(earth, low, unit.filter_resistance, unit.filter_inductance, site.live, current=complex(current))
    site.row["e_abc"] = site.row["e"] = netlist.v[low].real + unit.filter_resistance * current
    row["link"], row["node"] = netlist.branch_count + (not unit.is_boost), low
    drawn = site.row["e"] * current / netlist.v[high].real if site.live else 0.0
    capacitance = unit.filter_capacitance if unit.is_boost else unit.dc_capacitance
    row["link_is_stiff"] = netlist.is_stiff(unit.buses[not unit.is_boost], capacitance)
    for node, capacitance in ((own, unit.filter_capacitance), (source, unit.dc_capacitance)):
        netlist.add_capacitor(node, earth, capacitance, site.live)
    row["is_boost"], row["link_sum"], site.row["has_filter"] = unit.is_boost, drawn, 1
    if not unit.synchronous:
        row["gated"] = LOWER if unit.is_boost else UPPER
    return float(netlist.v[high].real)


@unchecked
def _rail_voltage(net: Any, row: Any, unit: Any, ahead: float) -> float:
    """The DC voltage, `ahead` substeps from now."""
    if row.link < 0:
        return float(row.dc_voltage)
    link = view(net.branches, net.branches_count, BRANCH)[row.link]
    earlier = view(net.earlier, net.earlier_count, F64)
    return float(max(link.u + ahead * (link.u - earlier[link.a] + earlier[link.b]), _LEAST_DC_PU * unit.v_nominal))


@unchecked
def _modulate(net: Any, row: Any, unit: Any) -> None:
    """Find the duty ratios for this period. Centring the three voltages between the rails is space-vector PWM."""
    row.link_mean, row.link_sum = row.link_sum, 0.0
    row.power_sum = row.square_sum = row.missed_sum = 0.0
    v_dc, common = _rail_voltage(net, row, unit, 0.0), 0.0
    if row.modulation == Modulation.SPACE_VECTOR:
        a, b, c = unit.e_abc[0], unit.e_abc[1], unit.e_abc[2]
        common = 0.5 * (max(a, b, c) + min(a, b, c))
    for leg in range(row.legs):
        phase = row.first_phase + leg
        duty = row.duty_abc[phase] if unit.is_ac else row.duty
        row.follows_duty |= int(duty != row.duty_seen[phase]) << phase
        if row.follows_duty >> phase & 1:
            ratio = 1.0 - duty if row.is_boost else duty
            # A modulator may rest a leg on a rail, and a boost with a diode idles at 0.
            is_saturated = not unit.is_ac and ratio >= 1.0 and row.gated & UPPER != 0
            is_saturated |= not -_ROUNDING <= duty <= 1.0 + _ROUNDING
        else:
            ratio = row.midpoint + ((unit.e_abc[phase] if unit.is_ac else unit.e) - common) / v_dc
            is_saturated = not 0.0 <= ratio <= 1.0
        if is_saturated and unit.live and not row.blocked:
            mark_saturated(net, unit)
        row.ratio[leg], row.v_bridge_abc[phase] = min(max(ratio, 0.0), 1.0), 0.0
        if row.follows_duty & AWAITS and not row.follows_duty >> phase & 1:
            duty = shown(1.0 - row.ratio[leg] if row.is_boost else row.ratio[leg], duty)
            row.duty = row.duty_abc[phase] = row.duty_seen[phase] = duty


@unchecked
def _drive(net: Any, row: Any, unit: Any) -> None:
    if not unit.live:
        row.link_current = row.link_before = 0.0
        row.carrier = (row.carrier + net.span * row.switching_frequency) % 1.0
        return
    branches = view(net.branches, net.branches_count, BRANCH)
    x, earlier = view(net.x, net.x_count, F64), view(net.earlier, net.earlier_count, F64)
    ahead = 0.0 if net.half else 0.5  # after a jump, the past says nothing about the slope
    v_dc, back = _rail_voltage(net, row, unit, ahead), len(x) - 1 if unit.is_ac else unit.minus
    for leg in range(row.legs):
        v = x[row.node + leg] - x[back]
        v += ahead * (v - earlier[row.node + leg] + earlier[back])
        row.current[leg] = branches[row.inductor + leg].i
        row.opposing[leg] = v + unit.filter_resistance * row.current[leg] + row.midpoint * v_dc
    follow_legs(row, v_dc, unit.filter_inductance, net.span * row.switching_frequency)
    weight, reference = 1.0 if net.half else 2.0, row.midpoint * v_dc
    if row.floats:
        reference = (row.mean_voltage[0] + row.mean_voltage[1] + row.mean_voltage[2]) * (1.0 / 3.0)
    for leg in range(row.legs):
        inductor = branches[row.inductor + leg]
        inductor.source = weight * inductor.g * (row.mean_voltage[leg] - reference)
        row.v_bridge_abc[row.first_phase + leg] += (row.mean_voltage[leg] - row.midpoint * v_dc) * net.span / net.period
    if row.link >= 0:
        link, drawn = branches[row.link], row.mean_power / v_dc
        if unit.energy == Energy.CONVERTER:
            drawn += unit.loss / max(v_dc, 0.1 * unit.v_dc_nominal)
        row.link_sum += drawn * net.span / net.period
        row.power_sum += row.mean_power * net.span / net.period
        row.square_sum += row.mean_square * net.span / net.period
        # The circuit wants the current at the end of the substep. Extrapolating the means loses no charge.
        row.link_current = drawn if net.half else 1.5 * drawn - 0.5 * row.link_before
        row.link_before = drawn
        if row.link_is_stiff and row.bridge and net.substeps > 1:
            row.link_current = row.link_mean  # or the source's meter would catch the same point of each pulse
        right = view(net.right, net.right_count, F64)
        right[link.a] -= row.link_current
        right[link.b] += row.link_current
        if net.pulsed and unit.energy == Energy.DC_BUS and not net.half:
            # The trapezoidal rule cuts the corners of the current. At light load their charge would show as power.
            missed = row.mean_current - 0.5 * (branches[row.inductor].i + row.current[0])
            right[row.node] += missed
            row.missed_sum += missed * net.span / net.period


@unchecked
def _sample(net: Any, row: Any, unit: Any) -> None:
    branches, x = view(net.branches, net.branches_count, BRANCH), view(net.x, net.x_count, F64)
    count = net.substeps * row.legs
    currents, voltages = view(row.i_bridge_samples, count, F64), view(row.v_samples, count, F64)
    for leg in range(row.legs):
        current, place = branches[row.inductor + leg].i, net.substep * row.legs + leg
        currents[place] = -current if row.is_boost else current
        voltages[place] = x[row.node + leg] if unit.is_ac else x[unit.plus] - x[unit.minus]


@unchecked
def _measure(net: Any, row: Any, unit: Any) -> None:
    row.v_bridge = row.v_bridge_abc[0]
    if unit.energy == Energy.DC_BUS:
        branches = view(net.branches, net.branches_count, BRANCH)
        inductor, source = branches[unit.branch], branches[unit.branch + 2]
        v_dc, drawn = view(net.x, net.x_count, F64)[source.a], row.link_current
        current, square, stored = inductor.i, inductor.i * inductor.i, v_dc * source.i
        # The powers that the inductor gives to the low side, and that the leg takes from the high side.
        low, high = (v_dc * current, unit.v * drawn) if row.is_boost else (unit.v * current, v_dc * drawn)
        if net.pulsed:  # means over the period, as the circuit's own meters then are
            drawn, current, square, low, high = row.link_sum, unit.i_mean, row.square_sum, unit.p_mean, row.power_sum
            missed = row.missed_sum * (v_dc if row.is_boost else unit.v)
            current, low = current + row.missed_sum, low + missed
            unit.i, unit.p = unit.i + row.missed_sum, unit.p + missed
            stored = unit.live * 0.5 * unit.dc_capacitance * (v_dc * v_dc - unit.v_dc * unit.v_dc) / net.period
        unit.v_dc, unit.p_dc = v_dc, stored + (-low if row.is_boost else high)
        unit.loss = unit.filter_resistance * square
        net.loss += unit.loss
        if row.is_boost:  # the circuit's meter took the inductor to feed the unit's own bus
            unit.i_bridge, unit.i = -inductor.i, unit.i - current - drawn
            unit.p = unit.p - low - high if net.pulsed else unit.v * unit.i


MODEL = BridgeModel
