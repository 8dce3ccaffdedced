"""What a MATPOWER case says about its network that no single element's fields can hold."""

from __future__ import annotations

from dataclasses import dataclass, field

COST_KEYS = ("cost_fixed", "cost_linear", "cost_quadratic")


@dataclass(frozen=True)
class DcLine:
    """A DC link between two AC buses, with a generator for each terminal.

    When the sending terminal draws the power p, the receiving one gives p - loss_fixed - loss_share * p.
    """

    sending: str
    receiving: str
    loss_fixed: float  # W
    loss_share: float


@dataclass(frozen=True)
class CapabilityLine:
    """One side of a generator's P-Q capability curve: q is at most, or at least, intercept + slope * p."""

    unit: str
    is_upper: bool
    slope: float
    intercept: float  # var


@dataclass(frozen=True)
class UnusableData:
    """A cost or a limit that the case gets wrong. It is left out, and refused only by what would use it."""

    element: str
    keys: tuple[str, ...]  # a scenario that gives one of these has replaced the data
    message: str


@dataclass
class CaseData:
    """Units are given by name, so that a scenario may remove or change them."""

    warnings: list[str] = field(default_factory=list)  # for every run and study
    left_out: list[str] = field(default_factory=list)  # data for dispatch that is not read
    unusable: list[UnusableData] = field(default_factory=list)
    reactive_ratios: dict[str, float] = field(default_factory=dict)  # q / p of each dispatchable load
    branch_ohms: dict[str, float] = field(default_factory=dict)  # the size of each impedance, as the case has it
    capability: list[CapabilityLine] = field(default_factory=list)
    dc_lines: list[DcLine] = field(default_factory=list)

    def is_dc_terminal(self, unit_name: str) -> bool:
        return any(unit_name in (line.sending, line.receiving) for line in self.dc_lines)
