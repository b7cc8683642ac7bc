"""The base of every law: a search that runs for many devices in lockstep.

A node runs it with one device and a study with thousands, so each law exists once. Row j of every
array belongs to device j, and never depends on another row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from relay_r2r.adaptation.controller import Differentiable
from relay_r2r.adaptation.settings import LawSettings
from relay_r2r.arrays import Floats, Mask

# The cost of a stroke that did not close: worse than any other in any unit, and still valid JSON.
FAILED = 1e300


class Readings(NamedTuple):
    """One ``Measurement`` per device. An unknown impact time is NaN."""

    cost: Floats
    closed: Mask
    impact_time: Floats
    current: Floats | None = None

    @property
    def ranked_cost(self) -> Floats:
        """The cost to compare by: silence from an open relay is never a success."""
        return np.where(self.closed, self.cost, FAILED)


class Search(ABC):
    """Asks for one theta per device, and is told what each one cost.

    Attributes:
        state: A dataclass of arrays and plain values that holds all that the search knows.
    """

    state: Any
    uses_current = False

    def __init__(self, controller: Differentiable, settings: LawSettings, start: Floats) -> None:
        self.controller = controller
        self.settings = settings
        self.rows = np.arange(len(start))

    @abstractmethod
    def ask(self) -> Floats:
        """The thetas to try next, of shape (n, q). Changes nothing."""

    @abstractmethod
    def tell(self, readings: Readings) -> None:
        """Take in the outcome of the thetas that ``ask`` returns."""

    @abstractmethod
    def best(self) -> Floats:
        """The best thetas so far, of shape (n, q)."""

    @abstractmethod
    def step(self) -> Floats:
        """The present step sizes."""

    @abstractmethod
    def set_step(self, step: float | None) -> None:
        """Set the present step, or with ``None`` only bring it within the settings' bounds."""

    def mode(self) -> str:
        """Which rule chose the first device's present step."""
        return "derivative-free"

    def notice(self) -> str:
        """What the first device's user should know about how the search is going, if anything."""
        return ""

    def inherit(self, earlier: Search) -> None:  # noqa: B027 (optional, so not abstract)
        """Take over what ``earlier`` knew about the devices themselves, not their costs."""
