"""``Feedforward.waveform`` for many thetas, compiled. Importing this needs numba."""

from __future__ import annotations

from typing import Any

import numpy as np

from relay_r2r.arrays import Floats
from relay_r2r.physics import inversion
from relay_r2r.physics.compiled import compiled, inline

_invert = inline(inversion.invert)
_sample_voltage = inline(inversion.sample_voltage)


@compiled
def invert_all(models: Floats, log_scales: Floats, grid: Any, shape: Any) -> Floats:
    """Pre-charge and stroke for each row of ``models``: the nine parameters, then R."""
    gap, acceleration, log_ratio = grid
    precharge, period, limit = shape
    volts = np.empty((len(models), precharge + gap.size - 1))
    flux, current = np.empty(precharge + gap.size), np.empty(precharge + gap.size)
    stroke_flux, stroke_current = flux[precharge:], current[precharge:]
    for j in range(len(models)):
        m, log_scale, row = models[j], log_scales[j], volts[j]
        p, resistance = (m[0], m[1], m[2], m[3], m[4], m[5], m[6], m[7], m[8]), m[9]
        for k in range(gap.size):
            point = _invert(p, gap[k], acceleration[k], log_ratio[k] + log_scale)
            stroke_flux[k], stroke_current[k] = point[0], point[1]
        start = flux[precharge]
        air = current[precharge] / start - p[3] / (1 - start / p[4])
        for k in range(precharge):
            flux[k] = k * (start / precharge)
            current[k] = flux[k] * (p[3] / (1 - flux[k] / p[4]) + air)
        for k in range(row.size):
            u = _sample_voltage(
                flux[k], flux[k + 1], current[k], current[k + 1], period, resistance
            )
            row[k] = min(max(u, -limit), limit)
    return volts
