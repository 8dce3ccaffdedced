"""An ideal AC source: a programmed waveform, or the voltages that it is given."""

from __future__ import annotations

import cmath
import math
from typing import TYPE_CHECKING, Any

from gridstep_core.block import unchecked
from gridstep_core.memory import I64, address_of, view
from plant.circuit.branches import BRANCH
from plant.circuit.models.base import Model, Site, Stage
from plant.circuit.sources import JUMP_PU, PEAK
from plant.circuit.takeover import ALL_PHASES, shown
from plant.network.units import HARMONIC_ORDERS, WAVEFORM_KEYS, Grid, Unit
from plant.nodal.tables import UNIT, model_row

if TYPE_CHECKING:
    from plant.circuit.netlist import Netlist

# `orders` is one more than the highest harmonic in use. The `seen` values are those of the last period, and
# `now`, `before` and `target` are the given voltages at the period's start, one period earlier, and at its end.
ROW = model_row(
    "is_plain orders jumps",
    "theta harmonics_seen",
    Grid,
    WAVEFORM_KEYS,
    vectors={"magnitude_seen phase_seen before now target": 3},
)
_SAG_PU = 0.9
_KINK_PU = 0.02  # a given waveform that departs this far from a sinusoid's course has jumped


class GridModel(Model):
    row_type, stages = ROW, Stage.BEGIN | Stage.DRIVE

    @staticmethod
    def extra_nodes(unit: Unit) -> int:
        return int(unit.wires == 3)

    @staticmethod
    def build(netlist: Netlist, site: Site, row: Any) -> None:
        netlist.add_ideal_source(site)
        row["theta"], row["magnitude_seen"] = netlist.layout["buses"]["phase"][site.unit.bus], 1.0
        if not isinstance(site.unit, Grid):
            row["magnitude"] = 1.0

    @staticmethod
    @unchecked
    def kernel(net: Any) -> None:
        rows, units = view(net.rows, net.rows_count, ROW), view(net.units, net.units_count, UNIT)
        for k in range(len(rows)):
            if net.stage == Stage.BEGIN:
                _read_settings(net, rows[k], units[rows[k].unit])
            else:
                _drive(net, rows[k], units[rows[k].unit])


@unchecked
def _read_settings(net: Any, row: Any, unit: Any) -> None:
    """A jump of an ideal source needs damping, as a switch does."""
    orders, total, bits, words = 0, 0.0, 0, view(address_of(row.harmonics), HARMONIC_ORDERS, I64)
    for order in range(HARMONIC_ORDERS):  # on the bits, because that vectorises, and most grids have no harmonics
        bits |= words[order]
    for order in range(HARMONIC_ORDERS if bits else 0):
        if row.harmonics[order] != 0.0:
            orders, total = order + 1, total + (order + 1) * row.harmonics[order]
    change, is_plain, kink = abs(total - row.harmonics_seen), orders == 0, 0.0
    for k in range(3):
        change = max(change, abs(row.magnitude[k] - row.magnitude_seen[k]), abs(row.phase[k] - row.phase_seen[k]))
        is_plain &= row.magnitude[k] == 1.0 and row.phase[k] == 0.0
        row.magnitude_seen[k], row.phase_seen[k] = row.magnitude[k], row.phase[k]
        net.sagging |= unit.live and row.magnitude[k] < _SAG_PU
    if not row.phase[0] == row.phase[1] == row.phase[2]:  # as when two phases are swapped
        positive = 0j
        for k in range(3):
            positive += cmath.rect(row.magnitude[k] / 3.0, row.phase[k])
        net.sagging |= unit.live and abs(positive) < _SAG_PU
    for k in range(3 if unit.follows_e else 0):
        unit.follows_e |= int(unit.e_abc[k] != row.target[k] and net.time > unit.given_from[k]) << k
        row.before[k], row.now[k], row.target[k] = row.now[k], row.target[k], unit.e_abc[k]
        if unit.follows_e >> k & 1:
            kink = max(kink, abs(row.target[k] - 2.0 * net.period_cosine * row.now[k] + row.before[k]))
    row.orders, row.harmonics_seen, row.is_plain = orders, total, is_plain
    row.jumps = kink > _KINK_PU * unit.v_nominal
    net.damping |= row.jumps | (change > JUMP_PU)


@unchecked
def _drive(net: Any, row: Any, unit: Any) -> None:
    branches = view(net.branches, net.branches_count, BRANCH)
    first = unit.branch
    g = branches[first].g
    row.theta += math.tau * (unit.f_set + unit.f_shift) * net.dt * (0.5 if net.half else 1.0)
    row.theta -= math.tau * (row.theta > math.pi)
    if row.is_plain:
        peak = PEAK * unit.v_seen * g
        along, across = peak * math.cos(row.theta), peak * math.sin(row.theta) * math.sqrt(0.75)
        branches[first].source = along
        branches[first + 1].source = across - 0.5 * along
        branches[first + 2].source = -across - 0.5 * along
    elif unit.follows_e & ALL_PHASES != ALL_PHASES:
        for k in range(3):
            cosine = math.cos(row.theta + row.phase[k] - k * (math.tau / 3.0))
            distortion, term, earlier = 0.0, 1.0, cosine
            for order in range(row.orders):  # cos(h x) by Chebyshev's recurrence
                distortion += row.harmonics[order] * term
                term, earlier = 2.0 * cosine * term - earlier, term
            branches[first + k].source = (
                PEAK * g * (unit.v_seen * row.magnitude[k] * cosine + unit.v_nominal * distortion)
            )
    for k in range(3 if unit.follows_e else 0):
        if unit.follows_e >> k & 1:
            reached = 1.0 if row.jumps else net.elapsed / net.period
            branches[first + k].source = g * (row.now[k] + reached * (row.target[k] - row.now[k]))
        else:
            unit.e_abc[k] = row.target[k] = shown(branches[first + k].source / g, row.now[k])


MODEL = GridModel
