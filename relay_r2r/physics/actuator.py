"""The paper's single-coil reluctance actuator."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from relay_r2r.arrays import Floats, finite_vector
from relay_r2r.declare import Settings, setting
from relay_r2r.errors import SettingError

# The uncertain parameters p, in the paper's order. They name the components of theta.
PARAMETER_NAMES = (
    "spring_stiffness",
    "spring_rest",
    "mass",
    "core_reluctance",
    "saturation_flux",
    "gap_reluctance",
    "gap_slope",
    "fringing",
    "fringing_length",
)

# Stands in for a gap of zero inside ln(k6 / z), where z ln(k6 / z) tends to zero anyway.
LEAST_GAP = 1e-30

_METRES = "Lengths are in metres: 1 mm is 0.001."


@dataclass(frozen=True)
class Actuator(Settings):
    """A relay, valve or contactor, in SI units. The defaults are the paper's Table 1.

    With gap z and flux linkage λ::

        m z'' = -ks (z - zs) - λ²/2 ∂Rel/∂z
        λ'    = u - R λ Rel
        Rel   = k1 / (1 - |λ|/k2) + k3 + k4 z / (1 + k5 z ln(k6/z))
    """

    spring_stiffness: float = setting(55.0, "N/m", "Spring stiffness, ks.", 1e-3, 1e8)
    spring_rest: float = setting(
        0.015, "m", "Gap at which the spring is relaxed, zs.", 1e-7, 10.0, hint=_METRES
    )
    mass: float = setting(1.6e-3, "kg", "Moving mass, m.", 1e-9, 100.0)
    core_reluctance: float = setting(1.35, "1/H", "Unsaturated core reluctance, k1.", 1e-4, 1e7)
    saturation_flux: float = setting(0.0229, "Wb", "Flux linkage at saturation, k2.", 1e-7, 1e3)
    gap_reluctance: float = setting(3.88, "1/H", "Air reluctance at zero gap, k3.", 0.0, 1e7)
    gap_slope: float = setting(7.67e4, "1/(H m)", "Air reluctance per metre, k4.", 1e-2, 1e12)
    fringing: float = setting(1320.0, "1/m", "Strength of the flux fringing, k5.", 0.0, 1e8)
    fringing_length: float = setting(
        9.73e-3, "m", "Length scale of the flux fringing, k6.", 1e-7, 10.0, hint=_METRES
    )
    resistance: float = setting(50.0, "ohm", "Coil resistance, R.", 1e-3, 1e6)
    open_gap: float = setting(1e-3, "m", "Gap at the open stop, z0.", 1e-7, 0.1, hint=_METRES)
    closed_gap: float = setting(0.0, "m", "Gap at the closed stop, zf.", 0.0, 0.1, hint=_METRES)

    def _check(self) -> None:
        if self.closed_gap >= self.open_gap:
            raise SettingError(
                "closed_gap",
                f"{self.closed_gap:g} m leaves no stroke. "
                f"Make it smaller than open_gap, {self.open_gap:g} m.",
            )
        if self.spring_rest <= self.open_gap:
            raise SettingError(
                "spring_rest",
                f"a spring relaxed at {self.spring_rest:g} m cannot hold the armature open. "
                f"Make it larger than open_gap, {self.open_gap:g} m.",
            )
        if 1 + self.fringing * self.open_gap * math.log(self.fringing_length / self.open_gap) <= 0:
            raise SettingError(
                "fringing_length",
                f"{self.fringing_length:g} m makes the air reluctance infinite inside the stroke. "
                f"Make it larger than open_gap, {self.open_gap:g} m.",
            )

    @property
    def parameters(self) -> Floats:
        """The paper's vector p: ks, zs, m, k1 to k6."""
        return np.array([getattr(self, name) for name in PARAMETER_NAMES])

    def scaled(self, factors: ArrayLike) -> Actuator:
        """This actuator with p multiplied by nine ``factors``, in the paper's order."""
        values = self.parameters * finite_vector("factors", factors, len(PARAMETER_NAMES))
        return dataclasses.replace(self, **dict(zip(PARAMETER_NAMES, values.tolist(), strict=True)))

    def force_and_current(self, gap: float, flux: float) -> tuple[float, float]:
        """Net force on the armature in N, positive where it opens, and coil current in A."""
        z = gap if gap > LEAST_GAP else LEAST_GAP
        fringe = 1 + self.fringing * z * math.log(self.fringing_length / z)
        slope = self.gap_slope * (1 + self.fringing * z) / (fringe * fringe)
        reluctance = (
            self.core_reluctance / (1 - abs(flux) / self.saturation_flux)
            + self.gap_reluctance
            + self.gap_slope * z / fringe
        )
        spring = self.spring_stiffness * (self.spring_rest - gap)
        return spring - 0.5 * flux * flux * slope, flux * reluctance


def tolerance_factors(spread: float, seed: int, first: int = 0, count: int = 1) -> Floats:
    """Factors on p for devices ``first`` onward, uniform within ±``spread``; shape (count, 9).

    A device depends on its seed and number alone, not on how many are drawn with it.
    """
    size = len(PARAMETER_NAMES)
    bits = np.random.PCG64(seed)
    bits.advance(first * size)
    return 1 + spread * (2 * np.random.Generator(bits).random((count, size)) - 1)
