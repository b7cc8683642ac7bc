"""From a sensor's own unit to the m/s that the laws' defaults assume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

from relay_r2r.measurement import Measurement
from relay_r2r.sensing.estimator import Estimate

# An unplugged or unpowered sensor loses its own noise along with the impacts.
_DEAD_NOISE = 0.3
_DEAD_GAIN = 0.3
# Costs below this many noise floors are all alike: their differences are noise.
_LEAST_HEARD = 3.0


@dataclass(frozen=True)
class Calibration:
    """``scale`` is m/s per unit of the sensor. The others are in that unit, from plain closings."""

    scale: float = 1.0
    noise: float = 0.0
    plain_cost: float = 0.0

    @classmethod
    def fit(
        cls, costs: Sequence[float], noises: Sequence[float], uncontrolled_speed: float
    ) -> Calibration:
        """Take the plain closings' median cost to be the model's uncontrolled impact speed."""
        return cls(uncontrolled_speed / median(costs), median(noises), median(costs))

    def doubt(self, estimate: Estimate) -> str:
        """Why ``estimate`` must not be learned from, or nothing if it is sound."""
        if estimate.fault or estimate.closed is False:
            return estimate.fault
        if estimate.noise < _DEAD_NOISE * self.noise:
            return (
                f"the sensor seems dead: its noise fell from {self.noise:.3g} to "
                f"{estimate.noise:.3g} {estimate.unit}. Check its cable, power and gain."
            )
        return ""

    def measurement(self, estimate: Estimate) -> Measurement:
        """Silence counts as a closing only if the contacts or the current confirm it."""
        closed = bool(estimate.hits) if estimate.closed is None else estimate.closed
        cost = max(estimate.cost, _LEAST_HEARD * self.noise) * self.scale
        return Measurement(cost, estimate.impact_time, estimate.current, closed)


def plain_doubt(estimate: Estimate, known: Calibration | None = None) -> str:
    """Why the ``estimate`` of a plain closing does not show a working sensor, or nothing."""
    if estimate.fault:
        return estimate.fault
    if estimate.closed is False:
        return "the relay did not close under the plain pull-in voltage. Check the coil and supply."
    if not estimate.hits or estimate.cost <= _DEAD_GAIN * (known.plain_cost if known else 0):
        return "the sensor missed a plain closing, so it is dead. Check its cable, power and gain."
    if estimate.clipped:
        return "the sensor clipped on a plain closing. Lower its gain, or move it away."
    return ""
