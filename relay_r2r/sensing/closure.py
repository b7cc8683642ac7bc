"""Did the armature close? Evidence from the contacts or from the coil current."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from relay_r2r.sensing.signal import Signal

# The inductance at the end over that at the start. The paper's relay doubles it by closing.
_SURELY_CLOSED, _SURELY_OPEN = 1.25, 1.08


class Contact(NamedTuple):
    """When the contact made, each time, in seconds, and whether it ended closed."""

    makes: tuple[float, ...]
    closed: bool

    @property
    def bounce_count(self) -> int:
        return max(len(self.makes) - 1, 0)

    @property
    def bounce_time(self) -> float:
        return self.makes[-1] - self.makes[0] if self.makes else 0.0


def read_contact(signal: Signal, least_swing: float) -> Contact:
    """The trace's first level counts as open, so either wiring polarity works."""
    from scipy.signal import medfilt

    # The median of three drops single-sample spikes, which the coil's switching couples in.
    level = medfilt(signal.values - np.median(signal.values[:16]), 3)
    level[-1] = level[-2:].mean() if level.size < 3 else level[-2]
    swing = max(level.max(), level.min(), key=abs)
    if abs(swing) < max(least_swing, 10 * float(np.std(signal.values[:16]))):
        return Contact((), False)
    share = level / swing
    # Hysteresis: only samples clearly on one side can change the state.
    decided = np.flatnonzero((share > 0.6) | (share < 0.3))
    state = share[decided] > 0.5
    makes = decided[1:][state[1:] & ~state[:-1]]
    return Contact(tuple((signal.start + makes * signal.period).tolist()), bool(state[-1]))


def closed_by_current(voltage: Signal, current: Signal) -> bool | None:
    """Whether the coil's inductance rose as a closed gap makes it, or ``None`` if unclear.

    It needs no model. The flux is the integral of u - R i, with R read off the end of the longest
    constant voltage, where the current has settled.
    """
    volts, amperes = voltage.values, current.values
    if volts.size != amperes.size or volts.size < 64:
        return None
    edges = np.concatenate([[0], np.flatnonzero(np.diff(volts)) + 1, [volts.size]])
    longest = int(np.argmax(np.diff(edges)))
    end = edges[longest + 1]
    settled = slice(end - (end - edges[longest]) // 4, end)
    if settled.stop - settled.start < 4 or volts[settled.start] <= 0:
        return None
    plateau, final = amperes[settled].mean(), amperes[-8:].mean()
    if min(plateau, final) <= 10 * amperes[settled].std():
        return None
    resistance = volts[settled.start] / plateau
    mean_current = (amperes[:-1] + amperes[1:]) / 2
    flux = np.concatenate([[0], np.cumsum(volts[:-1] - resistance * mean_current)])
    # Open and unsaturated: while the current first rises. With a hold, compare near its level.
    early = int(np.argmax(amperes > min(0.8 * final, 0.35 * plateau)))
    if early < 2 or flux[early] <= 0:
        return None
    rise = (flux[-8:].mean() / final) / (flux[early] / amperes[early])
    if rise >= _SURELY_CLOSED:
        return True
    # At the full voltage a closed core is saturated, and looks much like an open one.
    return False if 0.5 < rise <= _SURELY_OPEN and final < 0.6 * plateau else None
