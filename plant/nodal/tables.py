"""The rows that kernels work on. Each has its element's declared fields, and the solvers' own."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gridstep_core.fields import Field, Role
from plant.network.availability import Energy as Energy
from plant.network.element import Element
from plant.network.passive import Bus, Load, Short, Transformer
from plant.network.units import Battery, Converter, Solar, Wind


def _row(integers: str, floats: str, fields: Iterable[Field], vectors: Mapping[str, Any]) -> np.dtype[Any]:
    members: list[Any] = [(name, np.int64) for name in integers.split()]
    members += [(name, np.float64) for name in floats.split()]
    members += [(name, *form) for name, form in vectors.items()]
    declared = {
        field.name: (field.name, field.dtype, field.shape) for field in fields if field.role is not Role.BUILT_IN
    }
    return np.dtype([*members, *declared.values()], align=True)


def row_type(integers: str, floats: str = "", *classes: type[Element], **vectors: int) -> np.dtype[Any]:
    """The row of a family of elements: the solvers' own values, and the fields that no model holds."""
    fields = (field for cls in classes for field in cls.fields.values() if field.name not in cls.model_fields)
    return _row(integers, floats, fields, {name: (np.float64, (size,)) for name, size in vectors.items()})


def model_row(
    integers: str,
    floats: str,
    element_class: type[Element] = Element,
    keys: Iterable[str] = (),
    int_vectors: Mapping[str, int] | None = None,
    vectors: Mapping[str, int | tuple[int, ...]] | None = None,
) -> np.dtype[Any]:
    """A circuit model's row, with `keys` or else all `model_fields`. One of variable size is only an address."""
    fields = [
        element_class.fields[name] for name in keys or element_class.model_fields if name not in element_class.lacks
    ]
    forms: dict[str, Any] = {
        name: (np.float64, shape) for names, shape in (vectors or {}).items() for name in names.split()
    }
    forms |= {name: (np.int64, size) for name, size in (int_vectors or {}).items()}
    return _row(f"unit {integers}", floats, (f for f in fields if all(isinstance(n, int) for n in f.shape)), forms)


class Failure(enum.IntEnum):
    """A fault's code is `failure * CODE_STEP + index`, with the index of the bus, load or unit to name."""

    NONE = 0
    UNFORMED = 1
    COLLAPSE = 2
    OVERLOAD = 3
    SINGULAR = 4
    LOW_VOLTAGE = 5
    OFF_FREQUENCY = 6
    DIVERGED = 7
    DIODES = 9
    UNSETTLED = 10


CODE_STEP = 10_000_000
FREQUENCY_RANGE_PU = 0.1  # further from the nominal frequency, a grid has failed

# `node` is the first of a bus's unknowns. In the circuit they are its conductors' voltages; in the power flow
# an AC bus has two, its angle and its magnitude. `plus` and `minus` are the nodes across a DC element, and the
# node after the last is earth. `closed_seen` and `online_seen` are the switches as the solver last saw them.
BUS = row_type(
    "node subgrid island datum slack holder fed live_poles lost", "phase positive_x positive_y turning off_for", Bus
)
NODE = row_type("bus parent live pinned", "scale")
LINE = row_type(
    "start end start_node system closed_seen branch branch_count poles opening column neutral",
    "ratio",
    Transformer,
    last_i=3,
)
SHUNT = row_type("bus plus minus is_short closed_seen branch branch_count poles opening", "", Short, last_i=3)
LOAD = row_type(
    "bus plus minus is_ac live tracking by_phase is_ideal",
    "v_nominal v_squared smoothing stamped total conductance susceptance sense series companion gain low_for export "
    "buffer demand_seen",
    Load,
    stored=3,
    history=3,
    injected=3,
    wave=3,
    lag=3,
)
UNIT = row_type(
    "bus dc_bus plus minus is_ac energy online_seen live column p_mode q_mode branch branch_count "
    "has_filter is_modelled follows_e",
    "v_nominal p_residual q_residual q_floor q_ceiling v_dc_nominal v_seen over_for i_last i_mean "
    "v_last p_mean zero_until saturated_since saturated_last saturated_at saturated_for "
    "dc_side_resistance damper_conductance damper_susceptance",
    Battery,
    Solar,
    Wind,
    Converter,
    given_from=3,
)

# The header that a kernel is given. For each of `TABLES` it has the address, and the count as NAME_count.
# `dt` is one substep of the `period`. `span` is the time that one solution covers, which is half of that while
# the circuit is damped, and `elapsed` is the part of the period at its end. `rows` is the table of the model in hand.
# The circuit's `time` is that at the end of the period in hand.
# While `shorted` is set, by a short circuit or a grid's programmed sag, a low voltage is no collapse.
# `pulsed` says that a switched bridge draws pulses from a DC bus, faster than the meters sample.
TABLES = "buses nodes lines shunts loads units slots entries factors right x change earlier branches windings models"
HEADER = row_type(
    "fault started enforce_limits sequential iterations entries_used stale damping shorted dead_buses lost "
    + "address substeps substep half arcing injecting injection_changing sagging pulsed has_ideal_loads "
    + "stage rows rows_count "
    + " ".join(f"{table} {table}_count" for table in TABLES.split()),
    "time period dt span elapsed turn_cosine period_cosine period_sine "
    "frequency f_min f_max base_power load_scale loss v_min_pu v_max_pu",
)
