"""What real devices do and the paper's model does not. Every effect is off by default."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from relay_r2r.arrays import Floats
from relay_r2r.declare import Settings, setting

# Dry friction rises linearly up to this speed, in m/s. A true jump at zero would chatter.
SLIP_SPEED = 0.005
# A slower impact does not bounce, in m/s, which ends the otherwise endless series.
LEAST_BOUNCE = 0.01


@dataclass(frozen=True)
class Effects(Settings):
    """Departures of a simulated device from the model that the feedforward law inverts."""

    restitution: float = setting(
        0.0, "", "Share of its speed that the armature bounces back with.", 0.0, 0.9
    )
    viscous_friction: float = setting(0.0, "N s/m", "Drag per speed.", 0.0, 1e4)
    dry_friction: float = setting(0.0, "N", "Sliding friction.", 0.0, 1e4)
    overtravel: float = setting(
        0.0, "m", "The contacts touch this far before the closed stop.", 0.0, 0.1
    )
    contact_stiffness: float = setting(
        0.0, "N/m", "Spring that acts over the overtravel.", 0.0, 1e8
    )
    eddy_conductance: float = setting(
        0.0, "S", "Eddy currents, as a conductance across the coil's inductance.", 0.0, 1e3
    )
    resistance_error: float = setting(
        0.0, "", "The cold coil's resistance is off by this share.", -0.9, 10.0
    )
    heating: float = setting(
        0.0, "", "Share by which the resistance rises as the coil warms.", 0.0, 10.0
    )
    heating_operations: float = setting(
        200.0, "operations", "Time constant of that rise.", 1.0, 1e9
    )
    variation: float = setting(
        0.0, "", "Relative standard deviation of each parameter from one closing to the next.",
        0.0, 0.1,
    )  # fmt: skip
    amplifier_lag: float = setting(0.0, "s", "The amplifier's time constant.", 0.0, 1.0)
    amplifier_limit: float = setting(
        0.0, "V", "Where the amplifier clips. Zero is never.", 0.0, 1e4
    )

    def resistance_factor(self, operation: int) -> float:
        """The coil's resistance at ``operation``, counted from 1, over its nominal value."""
        warmth = -math.expm1(-max(operation - 1, 0) / self.heating_operations)
        return (1 + self.resistance_error) * (1 + self.heating * warmth)

    def vary(self, rng: np.random.Generator, size: int) -> Floats:
        """One closing's factors on p."""
        factors: Floats = 1 + self.variation * rng.standard_normal(size).clip(-4, 4)
        return factors

    def amplifier(self, period: float) -> tuple[float, float, float]:
        """Its limit, and what is left of its error on average over a sample and at its end."""
        limit = self.amplifier_limit or math.inf
        if not self.amplifier_lag:
            return limit, 0.0, 0.0
        ratio = period / self.amplifier_lag
        return limit, -math.expm1(-ratio) / ratio, math.exp(-ratio)
