"""R2R-AC on another controller: shape a crane's move so that its load does not swing on.

The trolley's acceleration is a sum of three sines, and theta weighs the upper two. The law knows
nothing of the rope. It is only told how far the load still swings after each move.
"""

import numpy as np
from numpy.typing import NDArray

import relay_r2r as r2r

TIMES = np.linspace(0.0, 4.0, 400)  # s
SINES = np.sin(2 * np.pi * np.outer([1, 2, 3], TIMES) / TIMES[-1])
SWING = np.sqrt(9.81 / 2.3)  # rad/s, of a rope of 2.3 m


def acceleration(theta: NDArray[np.float64]) -> NDArray[np.float64]:
    """In m/s²."""
    return np.asarray(np.append(1.0, theta) @ SINES)


def swing_left(theta: NDArray[np.float64]) -> float:
    """The load's amplitude after the move, in m."""
    return float(abs(acceleration(theta) @ np.exp(1j * SWING * TIMES)) * TIMES[1] / SWING)


law = r2r.make_law("ac-hy", r2r.Controller(acceleration, nominal=[0.0, 0.0]))
first = swing_left(law.best)
for _ in range(100):
    law.tell(r2r.Measurement(swing_left(law.ask())))
print(f"swing: {first:.4f} m at first, {swing_left(law.best):.4f} m after 100 moves")
