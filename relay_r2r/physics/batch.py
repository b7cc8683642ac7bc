"""Close many devices at once, each with its own theta."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from relay_r2r.arrays import Floats, Mask
from relay_r2r.physics.actuator import Actuator
from relay_r2r.physics.feedforward import THETA_RANGE, Feedforward
from relay_r2r.physics.simulator import STEPS_PER_FLIGHT, simulate


class Closings(NamedTuple):
    """Per device: the hardest impact's speed, its time (NaN if none), and whether it ended shut."""

    impact_speed: Floats
    impact_time: Floats
    closed: Mask


def close_each(
    feedforward: Feedforward, device: Actuator, factors: Floats, thetas: Floats
) -> Closings:
    """Play ``thetas[j]`` on ``device.scaled(factors[j])``, with the reference simulator."""
    results = [
        simulate(device.scaled(factor), feedforward.waveform(theta))
        for factor, theta in zip(factors, thetas, strict=True)
    ]
    return Closings(
        np.array([result.impact_speed for result in results]),
        np.array([result.impact_time for result in results], dtype=np.float64),
        np.array([result.closed for result in results]),
    )


def close_batch(
    feedforward: Feedforward, device: Actuator, factors: Floats, thetas: Floats, substeps: int
) -> Closings:
    """``close_each`` on the compiled kernel, with ``substeps`` from ``kernel_substeps``."""
    from relay_r2r.physics.kernel import close_all

    shape, model = feedforward.shape, feedforward.actuator
    thetas = thetas.clip(*THETA_RANGE)
    return Closings(
        *close_all(
            factors * device.parameters,
            (device.resistance, device.open_gap, device.closed_gap),
            thetas * model.parameters,
            np.log(thetas[:, -1]),
            tuple(feedforward.grid),
            (feedforward.precharge_samples, shape.sample_period, model.resistance, shape.voltage_limit),
            feedforward.tail,
            substeps,
        )
    )


def kernel_substeps(feedforward: Feedforward, device: Actuator, spread: float) -> int:
    """Fixed steps per sample that suit every device within ±``spread`` of ``device``."""
    low, high = 1 - spread, 1 + spread
    # The coil is stiffest when the voltage limit saturates it; RK4 is stable up to 2.78 times that.
    k1, k2 = low * device.core_reluctance, low * device.saturation_flux
    current = feedforward.shape.voltage_limit / device.resistance
    air = high * (device.gap_reluctance + device.gap_slope * device.open_gap)
    coil = device.resistance * ((k1 + current / k2) ** 2 / k1 + air) / 2.7
    spring = device.spring_stiffness * (device.spring_rest - device.closed_gap)
    flight = math.sqrt(2 * (device.open_gap - device.closed_gap) * device.mass / spring)
    return math.ceil(feedforward.shape.sample_period * max(coil, 0.8 * STEPS_PER_FLIGHT / flight))
