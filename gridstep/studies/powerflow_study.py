"""`gridstep study powerflow`: the steady state under primary control."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridstep.scenario.network.written import study_warnings
from gridstep.scenario.validation import Model, Time
from gridstep.studies.findings import Findings, Plot, Table
from gridstep.studies.study import Study
from gridstep_core.errors import InputError
from plant.network.element import Element, System
from plant.network.units import Converter
from plant.powerflow.flow import PowerFlow

_MARGIN = 1e-6
_MAX_NAMES = 6


class Options(Model):
    at: Time = 0.0


def run(study: Study) -> Findings:
    network = study.network_at(study.options(Options).at)
    flow = PowerFlow(network).solve()
    if dead := flow.dead_buses():
        raise InputError(
            f"nothing forms the grid at {network.name_buses(dead)}: it is floating, cut off from every unit that "
            "could. Close a line to it, or remove it."
        )
    totals = flow.totals
    method = "sequential" if totals.sequential else "newton"
    values = {"loss": totals.loss, "v_min_pu": totals.v_min_pu, "v_max_pu": totals.v_max_pu}
    per_unit = flow.column("buses", "v") / flow.column("buses", "voltage")
    buses = _table(flow, "buses", network.buses, "v angle frequency v_positive v_negative v_neutral")
    buses.columns["v_pu"] = ""
    buses.rows = [[*row, value] for row, value in zip(buses.rows, per_unit, strict=True)]
    notes = study_warnings(study.document, network) + network.balance_notes()
    return Findings(
        f"The power flow of {len(network.buses):,} buses converged in {totals.iterations} iterations.",
        values=values | {"iterations": totals.iterations, "method": method},
        units={"loss": "W", "v_min_pu": "", "v_max_pu": ""},
        tables=[
            buses,
            _table(flow, "lines", network.lines, "p q i loss"),
            _table(flow, "loads", network.loads, "p q v"),
            _table(flow, "units", network.units, "p q v i"),
            _table(flow, "converters", network.all(Converter), "p p_dc loss v_dc frequency_norm voltage_norm"),
        ],
        plots=[Plot("Bus voltages", "", "pu", [bus.name for bus in network.buses], {"voltage": per_unit})],
        notes=notes + flow.low_voltage_warnings() + _violations(flow),
    )


def _table(flow: PowerFlow, key: str, elements: Sequence[Element], fields: str) -> Table:
    def cell(element: Element, field: str) -> Any:
        return flow[f"{element.name}.{field}"] if element.applies(field, flow.network.system(element)) else None

    units = {field: elements[0].fields[field].unit.replace("rad", "deg") for field in fields.split() if elements}
    rows: list[Sequence[Any]] = [[e.name, *(cell(e, field) for field in units)] for e in elements]
    return Table(key, key.capitalize(), {"name": ""} | units, rows)


def _violations(flow: PowerFlow) -> list[str]:
    """A warning for each kind of limit that is passed. A power flow does not enforce them."""
    network, column = flow.network, flow.column

    def outside(family: str, value: Any, low: Any, high: Any) -> list[str]:
        margin = _MARGIN * (abs(value) + 1)
        beyond = (value < low - margin) | (value > high + margin)
        return [element.name for element, is_beyond in zip(getattr(network, family), beyond, strict=True) if is_beyond]

    live = column("units", "live")
    p, q = (column("units", field) + [0.0 if is_live else math.nan for is_live in live] for field in "pq")
    is_live_ac = (column("buses", "type") == System.AC) & (column("buses", "v") > 0)
    frequency = np.where(is_live_ac, column("buses", "frequency"), math.nan)
    # A case gives no ratings, and its generators are free to pass their limits.
    rating, current_limit = (
        column("units", k) if network.enforce_limits else math.inf for k in ("rating", "current_limit")
    )
    found = {
        "Frequency": outside("buses", frequency, network.f_min, network.f_max),
        "Voltage": outside("buses", column("buses", "v"), column("buses", "v_min"), column("buses", "v_max")),
        "Power": outside("units", p, column("units", "p_min"), column("units", "p_max"))
        + outside("lines", abs(column("lines", "p") + 1j * column("lines", "q")), 0, column("lines", "limit")),
        "Reactive power": outside("units", q, column("units", "q_min"), column("units", "q_max")),
        "Apparent power": outside("units", np.where(column("units", "is_ac"), np.hypot(p, q), math.nan), 0, rating),
        "Current": outside("units", abs(column("units", "i")), 0, current_limit)
        + outside("lines", abs(column("lines", "i")), 0, column("lines", "current_limit")),
    }
    return [
        f"{what} is outside its limits at {', '.join(names[:_MAX_NAMES])}"
        + (f" and {len(names) - _MAX_NAMES} more." if len(names) > _MAX_NAMES else ".")
        for what, names in found.items()
        if names
    ]
