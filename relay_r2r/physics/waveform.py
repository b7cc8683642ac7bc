"""A coil voltage over one closing."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from relay_r2r.arrays import Floats, finite_vector
from relay_r2r.errors import InputError


@dataclass(frozen=True, eq=False)
class Waveform:
    """``volts[k]`` stays on the coil from ``k * sample_period`` for one ``sample_period``."""

    volts: Floats
    sample_period: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "volts", finite_vector("volts", self.volts))
        if not (math.isfinite(self.sample_period) and self.sample_period > 0):
            raise InputError(f"sample_period is {self.sample_period}, but must be above 0 s.")

    @property
    def times(self) -> Floats:
        """When each sample starts, in seconds."""
        return np.arange(self.volts.size, dtype=np.float64) * self.sample_period

    @property
    def duration(self) -> float:
        """Length in seconds."""
        return self.volts.size * self.sample_period
