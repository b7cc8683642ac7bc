"""What a law needs to know of the controller that it adapts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from relay_r2r.arrays import Floats, finite_vector
from relay_r2r.errors import InputError


class Differentiable(Protocol):
    """A control signal u(t, theta) that has a derivative by theta."""

    @property
    def nominal(self) -> Floats:
        """Where the search starts. Shape (q,)."""

    @property
    def uncontrolled_cost(self) -> float:
        """The cost with no control, or zero if it is not known."""

    def sensitivity(self, theta: Floats) -> tuple[Floats, float]:
        """∂u/∂theta, of shape (n, q, points) for theta of shape (n, q), and the points' spacing."""


class Controller:
    """Any control signal as a function of theta, differentiated by central differences.

    Args:
        signal: Maps theta to the evenly spaced samples of the control signal.
        nominal: The first theta. Scale its components so that a step of 0.2 is a large one.
        uncontrolled_cost: The cost with no control. If zero, the first cost stands in for it.
    """

    _STEP = 1e-6

    def __init__(
        self,
        signal: Callable[[Floats], ArrayLike],
        nominal: ArrayLike,
        uncontrolled_cost: float = 0.0,
    ) -> None:
        if not 0 <= uncontrolled_cost < np.inf:
            raise InputError(f"uncontrolled_cost is {uncontrolled_cost}. Use zero or more.")
        self._signal = signal
        self.nominal = finite_vector("nominal", nominal)
        self.uncontrolled_cost = uncontrolled_cost

    def sensitivity(self, theta: Floats) -> tuple[Floats, float]:
        """See ``Differentiable``. The spacing is taken as 1, which leaves the basis unchanged."""
        offsets = self._STEP * np.eye(self.nominal.size)
        rises = [[self._sample(t + d) - self._sample(t - d) for d in offsets] for t in theta]
        return np.array(rises) / (2 * self._STEP), 1.0

    def _sample(self, theta: Floats) -> Floats:
        return finite_vector(f"the signal at theta = {theta}", np.ravel(self._signal(theta)))
