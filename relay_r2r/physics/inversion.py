"""The model, inverted: the flux and current that make an armature follow a trajectory.

``invert`` and ``sample_voltage`` are plain arithmetic, so they serve numpy arrays here and
scalars in the compiled batch kernel. ``p`` is the paper's nine parameters, indexed first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relay_r2r.arrays import Floats, Real

# A search visits parameters that no device has. These bounds keep the inverse finite there.
LEAST_FRINGE = 0.1  # of 1 + k5 z ln(k6/z), which a small k6 would take through zero
MOST_SATURATION = 0.98  # of flux / k2, at which the current has a pole
LEAST_FORCE = 1e-4  # of the spring's force at zero gap: a magnet cannot push


class Inverse(NamedTuple):
    """The flux and current at one point of a trajectory, and the terms on the way to them."""

    flux: Real
    current: Real
    force: Real
    fringe: Real
    headroom: Real


def invert(p: Real, gap: Real, acceleration: Real, log_ratio: Real) -> Inverse:
    """Solve the equation of motion for the flux. ``log_ratio`` is ln(k6 / gap)."""
    ks, zs, m, k1, k2, k3, k4, k5, _ = p
    force = np.maximum(ks * (zs - gap) - m * acceleration, LEAST_FORCE * ks * zs)
    fringe = np.maximum(1 + k5 * gap * log_ratio, LEAST_FRINGE)
    # force = flux² / 2 * dRel/dz, where dRel/dz = k4 (1 + k5 z) / fringe².
    flux = np.minimum(fringe * np.sqrt(2 * force / (k4 * (1 + k5 * gap))), MOST_SATURATION * k2)
    headroom = 1 - flux * (1 / k2)
    return Inverse(flux, flux * (k1 / headroom + k3 + k4 * gap / fringe), force, fringe, headroom)


def sample_voltage(
    flux: Real, next_flux: Real, current: Real, next_current: Real, period: float, resistance: float
) -> Real:
    """The mean of u = flux' + R i over one sample, which a held output must deliver."""
    return (next_flux - flux) * (1 / period) + (0.5 * resistance) * (current + next_current)


def inverse_slopes(
    p: Floats, gap: Floats, acceleration: Floats, log_ratio: Floats
) -> tuple[Floats, Floats]:
    """Derivatives of flux and current by ln p. Shapes (9, devices, points).

    ``p`` has shape (9, devices, 1). A term that rests on one of the bounds has no slope.
    """
    ks, zs, m, k1, k2, k3, k4, k5, _ = p
    flux, current, force, fringe, headroom = invert(p, gap, acceleration, log_ratio)
    free = flux < MOST_SATURATION * k2
    half = 0.5 * flux * free
    by_force = half * (force > LEAST_FORCE * ks * zs) / force
    fringe_by_k6 = (fringe > LEAST_FRINGE) * k5 * gap / fringe  # d ln(fringe) / d ln(k6)
    fringe_by_k5 = fringe_by_k6 * log_ratio

    d_flux = np.zeros((len(p), *flux.shape))
    d_flux[0] = by_force * ks * (zs - gap)
    d_flux[1] = by_force * (ks * zs)
    d_flux[2] = by_force * -m * acceleration
    d_flux[4] = flux * ~free
    d_flux[6] = -half
    d_flux[7] = half * (2 * fringe_by_k5 - k5 * gap / (1 + k5 * gap))
    d_flux[8] = half * 2 * fringe_by_k6

    core = k1 * flux / headroom
    saturating = core * (1 - headroom) / headroom
    air = flux * k4 * gap / fringe
    d_current = d_flux * ((current + saturating) / flux)
    d_current[3] += core
    d_current[4] -= saturating
    d_current[5] += flux * k3
    d_current[6] += air
    d_current[7] -= air * fringe_by_k5
    d_current[8] -= air * fringe_by_k6
    return d_flux, d_current
