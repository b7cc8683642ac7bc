"""The reference trajectory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from relay_r2r.arrays import Floats
from relay_r2r.errors import InputError


@dataclass(frozen=True)
class Quintic:
    """From rest at ``start`` to rest at ``end``, with no acceleration at either; m and s."""

    start: float
    end: float
    duration: float

    def __post_init__(self) -> None:
        if not self.duration > 0:
            raise InputError(f"duration is {self.duration}, but must be above 0 s.")

    def position(self, time: ArrayLike) -> Floats:
        s = self._progress(time)
        blend = s**3 * (10 - 15 * s + 6 * s**2)
        return self.start * (1 - blend) + self.end * blend

    def velocity(self, time: ArrayLike) -> Floats:
        s = self._progress(time)
        return (self.end - self.start) / self.duration * 30 * s**2 * (1 - s) ** 2

    def acceleration(self, time: ArrayLike) -> Floats:
        s = self._progress(time)
        return (self.end - self.start) / self.duration**2 * 60 * s * (1 - s) * (1 - 2 * s)

    def _progress(self, time: ArrayLike) -> Floats:
        return np.clip(np.asarray(time, dtype=np.float64) / self.duration, 0.0, 1.0)
