"""The grid that an MMC feeds."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from gridstep_core.block import unchecked
from gridstep_core.fields import Floats

if TYPE_CHECKING:
    from plant.mmc.converter import Mmc


@unchecked
def grid_voltages(mmc: Mmc, sine: float, cosine: float, voltages: Floats) -> None:
    """The three phase voltages, from the sine and cosine of phase a's angle."""
    peak = mmc.grid_voltage / math.sqrt(3.0)
    voltages[0] = peak * mmc.grid_scale[0] * sine
    voltages[1] = peak * mmc.grid_scale[1] * (-0.5 * sine - 0.5 * math.sqrt(3.0) * cosine)
    voltages[2] = peak * mmc.grid_scale[2] * (-0.5 * sine + 0.5 * math.sqrt(3.0) * cosine)
