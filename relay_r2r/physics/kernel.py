"""The compiled batch simulator: blocks of devices step in lockstep, one vector lane each.

Importing this module needs numba. Use it through ``relay_r2r.physics.batch``.

A step has no branch per lane, so that it compiles to vector instructions. The few lanes that
reach a stop in a step are then redone one at a time, to locate the impact. Every block has the
same width, so a device's result does not depend on its neighbours or on the size of the batch.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from relay_r2r.arrays import Floats, Mask
from relay_r2r.physics import inversion
from relay_r2r.physics.actuator import LEAST_GAP

LANES = 32
# One record of fixed-size rows: the compiler sees that they never overlap, and vectorises.
_ROWS = (
    "ks zs per_mass k1 per_k2 k3 k4 k5 log_k6 volts "  # the device, and its input
    "z v flux "  # the state
    "z_at v_at flux_at z_to v_to flux_to "  # where a stage is evaluated, and where the step ends
    "speed time"  # the hardest impact so far
)
BLOCK = np.dtype([(name, np.float64, (LANES,)) for name in _ROWS.split()], align=True)

# Fused multiply-add only: other fast-math flags would let the compiler reorder the sums.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
_inline = njit(inline="always", **_OPTIONS)
_compiled = njit(cache=True, **_OPTIONS)
_invert = _inline(inversion.invert)
_sample_voltage = _inline(inversion.sample_voltage)


@intrinsic
def _bits(_context: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return types.int64(types.float64), emit


@intrinsic
def _from_bits(_context: Any, _value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return types.float64(types.int64), emit


# ln(1.5 + x) on [-0.5, 0.5], to 2e-8.
_C0, _C1, _C2, _C3, _C4, _C5, _C6, _C7, _C8 = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log(1.5 + x), 8, domain=[-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_LN2 = math.log(2)


@_inline
def _log(value: float) -> float:
    """The natural logarithm, in plain arithmetic: a call into libm would stop vectorisation."""
    bits = _bits(value)
    # The exponent, read as the low bits of 2**52: AVX2 cannot convert an int64 to a double.
    exponent = _from_bits((bits >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    x = _from_bits((bits & 0x000FFFFFFFFFFFFF) | 0x3FF0000000000000) - 1.5
    x2 = x * x
    x4 = x2 * x2
    low = (_C0 + _C1 * x) + x2 * (_C2 + _C3 * x)
    high = (_C4 + _C5 * x) + x2 * (_C6 + _C7 * x) + x4 * _C8
    return float(exponent * _LN2 + low + x4 * high)


@_inline
def _model(b: Any, i: int, gap: float, flux: float) -> tuple[float, float]:
    """Acceleration and current of lane ``i``: ``Actuator.force_and_current``, with one division."""
    z = max(gap, LEAST_GAP)
    k5z = b.k5[i] * z
    fringe = 1 + k5z * (b.log_k6[i] - _log(z))
    headroom = max(1 - abs(flux) * b.per_k2[i], 1e-3)
    both = 1 / (fringe * headroom)
    per_fringe = both * headroom
    air = b.k4[i] * per_fringe
    force = b.ks[i] * (b.zs[i] - gap) - 0.5 * flux * flux * air * per_fringe * (1 + k5z)
    return force * b.per_mass[i], flux * (b.k1[i] * both * fringe + b.k3[i] + air * z)


@_inline
def _stage(b: Any, plant: Any, ahead: float, weight: float) -> None:
    """One Runge-Kutta stage of every lane."""
    resistance, open_gap, closed_gap = plant
    for i in range(LANES):
        v = b.v_at[i]
        acceleration, current = _model(b, i, b.z_at[i], b.flux_at[i])
        # A stop carries the force that presses a resting armature into it.
        held = ((b.z[i] == open_gap) & (acceleration > 0)) | (
            (b.z[i] == closed_gap) & (acceleration < 0)
        )
        acceleration = 0.0 if held else acceleration
        emf = b.volts[i] - resistance * current
        b.z_to[i] += weight * v
        b.v_to[i] += weight * acceleration
        b.flux_to[i] += weight * emf
        b.z_at[i] = b.z[i] + ahead * v
        b.v_at[i] = b.v[i] + ahead * acceleration
        b.flux_at[i] = b.flux[i] + ahead * emf


@_compiled
def _fly(b: Any, i: int, resistance: float, state: Any, h: float) -> Any:
    """One Runge-Kutta step of lane ``i`` alone, ignoring the stops."""
    z, v, flux = z_at, v_at, flux_at = z_to, v_to, flux_to = state
    for ahead, weight in ((h / 2, h / 6), (h / 2, h / 3), (h, h / 3), (0.0, h / 6)):
        acceleration, current = _model(b, i, z_at, flux_at)
        emf = b.volts[i] - resistance * current
        z_to += weight * v_at
        v_to += weight * acceleration
        flux_to += weight * emf
        z_at, v_at, flux_at = z + ahead * v_at, v + ahead * acceleration, flux + ahead * emf
    return z_to, v_to, flux_to


@_compiled
def _land(b: Any, i: int, plant: Any, now: float, h: float) -> None:
    """Redo a step in which lane ``i`` passed the closed stop, and restart it from rest there."""
    resistance, _, closed_gap = plant
    state = (b.z[i], b.v[i], b.flux[i])
    taken = speed = wait = 0.0
    for share in (0.7, 0.9, 0.0):
        # Aim short of the stop, where the force has a kink, then coast over what remains.
        gap = max(state[0] - closed_gap, 0.0)
        acceleration, _ = _model(b, i, state[0], state[2])
        speed = math.sqrt(max(state[1] * state[1] - 2 * acceleration * gap, 0.0))
        wait = min(2 * gap / max(speed - state[1], 1e-30), h - taken)
        if share > 0:
            state = _fly(b, i, resistance, state, share * wait)
            taken += share * wait
    if speed > b.speed[i]:
        b.speed[i], b.time[i] = speed, now + taken + wait
    # If the magnet holds it, this flight ends inside the stop, and the caller puts it back.
    flux = state[2] + wait * (b.volts[i] - resistance * _model(b, i, state[0], state[2])[1])
    rest = (closed_gap, 0.0, flux)
    b.z_to[i], b.v_to[i], b.flux_to[i] = _fly(b, i, resistance, rest, h - taken - wait)


@_compiled
def _step(b: Any, plant: Any, now: float, h: float) -> None:
    """Advance every lane by ``h``. The ``_at`` and ``_to`` rows equal the state between steps."""
    _, open_gap, closed_gap = plant
    for ahead, weight in ((h / 2, h / 6), (h / 2, h / 3), (h, h / 3), (0.0, h / 6)):
        _stage(b, plant, ahead, weight)
    landings = 0
    for i in range(LANES):
        landings += b.z_to[i] < closed_gap
    if landings:
        for i in range(LANES):
            if b.z_to[i] < closed_gap:
                _land(b, i, plant, now, h)
    for i in range(LANES):
        z = min(max(b.z_to[i], closed_gap), open_gap)
        v = b.v_to[i] if z == b.z_to[i] else 0.0
        # An armature that has only just started to lift has not left the stop.
        v = 0.0 if (z == open_gap) | (z == closed_gap) else v
        b.z[i] = b.z_at[i] = b.z_to[i] = z
        b.v[i] = b.v_at[i] = b.v_to[i] = v
        b.flux[i] = b.flux_at[i] = b.flux_to[i]


@_inline
def _latched(b: Any, i: int, plant: Any, least_volts: float) -> bool:
    """Whether lane ``i`` is shut, and stays so under any voltage of ``least_volts`` or more."""
    resistance, _, closed_gap = plant
    acceleration, current = _model(b, i, closed_gap, b.flux[i])
    # The flux that just balances the spring, from force = spring - c flux².
    spring = b.ks[i] * (b.zs[i] - closed_gap) * b.per_mass[i]
    least_flux = abs(b.flux[i]) * math.sqrt(spring / max(spring - acceleration, 1e-300))
    _, current = _model(b, i, closed_gap, least_flux)
    shut = (b.z[i] == closed_gap) & (acceleration <= 0) & (b.flux[i] > 0)
    return bool(shut & (resistance * current <= least_volts))


@_compiled
def _load(b: Any, devices: Floats, first: int, open_gap: float) -> None:
    """Put devices ``first`` onward at rest on the open stop. Spare lanes repeat the last one."""
    for i in range(LANES):
        p = devices[min(first + i, len(devices) - 1)]
        b.ks[i], b.zs[i], b.per_mass[i], b.k1[i], b.per_k2[i] = p[0], p[1], 1 / p[2], p[3], 1 / p[4]
        b.k3[i], b.k4[i], b.k5[i], b.log_k6[i] = p[5], p[6], p[7], math.log(p[8])
        b.z[i] = b.z_at[i] = b.z_to[i] = open_gap
        b.v[i] = b.v_at[i] = b.v_to[i] = b.flux[i] = b.flux_at[i] = b.flux_to[i] = 0.0
        b.speed[i], b.time[i] = 0.0, np.nan


@_compiled
def _waveform(
    model: Floats, log_scale: float, grid: Any, shape: Any, edges: Floats, volts: Floats
) -> None:
    """Pre-charge and stroke of ``Feedforward.waveform`` for the parameters ``model``."""
    gap, acceleration, log_ratio = grid
    precharge, period, resistance, limit = shape
    p = (model[0], model[1], model[2], model[3], model[4], model[5], model[6], model[7], model[8])
    flux, current = edges[0], edges[1]
    stroke_flux, stroke_current = flux[precharge:], current[precharge:]
    for k in range(gap.size):
        point = _invert(p, gap[k], acceleration[k], log_ratio[k] + log_scale)
        stroke_flux[k], stroke_current[k] = point[0], point[1]
    start = flux[precharge]
    air = current[precharge] / start - p[3] / (1 - start / p[4])
    for k in range(precharge):
        flux[k] = k * (start / precharge)
        current[k] = flux[k] * (p[3] / (1 - flux[k] / p[4]) + air)
    for k in range(volts.size):
        u = _sample_voltage(flux[k], flux[k + 1], current[k], current[k + 1], period, resistance)
        volts[k] = min(max(u, -limit), limit)


@_compiled
def close_all(
    devices: Floats,
    plant: Any,
    models: Floats,
    log_scales: Floats,
    grid: Any,
    shape: Any,
    tail: Floats,
    substeps: int,
) -> tuple[Floats, Floats, Mask]:
    """Play the inverse of ``models[j]`` on ``devices[j]``: hardest impact, its time, and closed."""
    precharge, period, _, _ = shape
    count, shaped = len(devices), precharge + grid[0].size - 1
    speed, time, closed = np.empty(count), np.empty(count), np.empty(count, np.bool_)
    block = np.zeros(1, BLOCK)
    b = block[0]
    volts, edges = np.empty((LANES, shaped)), np.empty((2, shaped + 1))
    least_volts, h = tail.min(), period / substeps
    for first in range(0, count, LANES):
        _load(b, devices, first, plant[1])
        for i in range(LANES):
            j = min(first + i, count - 1)
            _waveform(models[j], log_scales[j], grid, shape, edges, volts[i])
        for k in range(shaped + tail.size):
            if k < shaped:
                for i in range(LANES):
                    b.volts[i] = volts[i, k]
            else:
                latched = 0
                if k % 8 == 0:
                    for i in range(LANES):
                        latched += _latched(b, i, plant, least_volts)
                if latched == LANES:
                    break
                b.volts[:] = tail[k - shaped]
            for substep in range(substeps):
                _step(b, plant, k * period + substep * h, h)
        for i in range(min(LANES, count - first)):
            speed[first + i], time[first + i] = b.speed[i], b.time[i]
            closed[first + i] = b.z[i] == plant[2] and _model(b, i, b.z[i], b.flux[i])[0] <= 0
    block[0].z[0] = 0.0  # numba frees an array after its last use, even with a record in use
    return speed, time, closed
