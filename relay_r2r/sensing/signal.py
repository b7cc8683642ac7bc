"""One sensor's trace of one closing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relay_r2r.arrays import Floats


@dataclass(frozen=True, eq=False)
class Signal:
    """Evenly spaced samples. They are not checked here: a broken sensor may well send NaN.

    Attributes:
        values: The samples, in ``unit``.
        unit: Such as ``V``, ``A`` or ``m/s``.
        period: Seconds between samples, or zero for values that are not a time series.
        start: Time of the first sample, in seconds from the waveform's start.
        full_scale: The magnitude at which the sensor clips, or zero if it is not known.
    """

    values: Floats
    unit: str
    period: float = 0.0
    start: float = 0.0
    full_scale: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, dtype=np.float64).ravel())

    @property
    def times(self) -> Floats:
        """When each sample was taken, in seconds."""
        return self.start + np.arange(self.values.size, dtype=np.float64) * self.period

    @property
    def clipped(self) -> bool:
        """Whether the trace hit its full scale, or has the flat tops that clipping leaves."""
        values = self.values
        top, bottom = values.max(), values.min()
        if self.full_scale:
            return bool(max(top, -bottom) >= 0.999 * self.full_scale)
        # An honest peak is rarer than the levels below it. A rail collects all that lay beyond.
        band = 0.1 * (top - bottom)
        for rail, near in ((top, values > top - band), (bottom, values < bottom + band)):
            crest = values[near]
            on_rail = np.count_nonzero(crest == rail)
            if on_rail >= 4 and crest.size - on_rail < 2 * on_rail and _resolved(values, band):
                return True
        return False


def _resolved(values: Floats, band: float) -> bool:
    """Whether ``band`` spans several quantisation levels: coarse noise has flat tops too."""
    jumps = np.abs(np.diff(values[:100_000]))
    return bool(jumps[jumps > 0].min(initial=np.inf) < band / 3) or values.size > 100_000
