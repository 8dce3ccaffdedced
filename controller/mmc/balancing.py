"""The reference of a leg's current, which holds the leg's stored energy and shares it between its arms."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from gridstep_core.block import unchecked

if TYPE_CHECKING:
    from controller.mmc.predictive import MmcMpc

_FILTER_CORNER = 1.5  # of the grid's frequency
_INTEGRAL_CORNER = 0.15  # of the energy loop's bandwidth
_INTEGRAL_LIMIT = 0.02  # the integrator gives no more than this voltage error would


@unchecked
def leg_reference(mpc: MmcMpc, phase: int) -> float:
    """i_leg* = P_leg / v_dc + PI(v_dc - mean of the arm totals) + k (upper - lower total) v_grid.

    A DC current charges both arms. A current in phase with the grid voltage moves energy from the upper arm
    to the lower. Each arm is held at a total of v_dc, so its capacitors make up for a bypassed one.
    """
    arm_capacitance = mpc.capacitance / mpc.n
    v_dc = max(mpc.v_dc, mpc.least_voltage())
    v_wave, v_lead, i_wave, i_lead = mpc.v_wave[phase], mpc.v_lead[phase], mpc.i_ref[phase], mpc.i_lead[phase]
    power = 0.5 * (v_wave * i_wave + v_lead * i_lead + mpc.phase_resistance() * (i_wave**2 + i_lead**2))
    i_power = power / v_dc

    # The ripple that this power must cause is taken out, so the loops need little filtering and can be quick.
    omega = 2.0 * math.pi * mpc.frequency
    volts_per_joule = 1.0 / (arm_capacitance * v_dc)
    common_ripple = (v_wave * i_lead + v_lead * i_wave) / (8.0 * omega) * volts_per_joule
    upper_ripple = (i_power * v_lead - 0.25 * v_dc * i_lead) / omega * volts_per_joule
    smoothing = _FILTER_CORNER * omega * mpc.dt
    mpc.v_smooth[phase] += smoothing * (mpc.v_total[phase] - common_ripple - upper_ripple - mpc.v_smooth[phase])
    mpc.v_smooth[phase + 3] += smoothing * (
        mpc.v_total[phase + 3] - common_ripple + upper_ripple - mpc.v_smooth[phase + 3]
    )
    v_upper, v_lower = mpc.v_smooth[phase], mpc.v_smooth[phase + 3]

    energy_rate = 2.0 * math.pi * mpc.energy_bandwidth
    gain = 2.0 * arm_capacitance * energy_rate
    i_energy = gain * (mpc.v_dc - 0.5 * (v_upper + v_lower))
    limit = gain * _INTEGRAL_LIMIT * mpc.v_dc
    integral = mpc.i_losses[phase] + _INTEGRAL_CORNER * energy_rate * i_energy * mpc.dt
    mpc.i_losses[phase] = min(max(integral, -limit), limit)

    # In a deep sag the voltage can carry little power, so the loop is let go slow instead of asking for more.
    peak_squared = max(v_wave**2 + v_lead**2, (0.25 * mpc.v_dc) ** 2, mpc.least_voltage() ** 2)
    power_down = 2.0 * math.pi * mpc.balance_bandwidth * arm_capacitance * mpc.v_dc * (v_upper - v_lower)
    return float(i_power + i_energy + mpc.i_losses[phase] + power_down * v_wave / peak_squared)
