"""One closing through scipy's solve_ivp: the yardstick for accuracy and for speed.

It shares no code with the package's simulators.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import relay_r2r as r2r

Segment = tuple[float, float, Callable[[float], float]]  # from, until, and the voltage


def exact_impact(device: r2r.Actuator, waveform: r2r.Waveform) -> float:
    """The hardest impact, with each held sample integrated by itself to 1e-10."""
    edges = np.append(np.flatnonzero(np.diff(waveform.volts, prepend=np.nan)), waveform.volts.size)
    segments: list[Segment] = [
        (a * waveform.sample_period, b * waveform.sample_period, _constant(waveform.volts[a]))
        for a, b in pairwise(edges)
    ]
    return _solve(
        device, segments, False, method="DOP853", rtol=1e-10, max_step=waveform.sample_period
    )


def ordinary_impact(device: r2r.Actuator, waveform: r2r.Waveform) -> float:
    """The same as a user would write it: RK45 at 1e-6, on the interpolated voltage.

    It stops at the first landing that holds under a rising voltage, as the kernel does.
    """
    middles = waveform.times + waveform.sample_period / 2

    def volts(t: float) -> float:
        return float(np.interp(t, middles, waveform.volts))

    return _solve(device, [(0.0, waveform.duration, volts)], True, method="RK45", rtol=1e-6)


def ordinary_seconds(repeats: int = 100) -> float:
    """The mean time of ``ordinary_impact``, over devices at ±5 % under the nominal waveform."""
    waveform = r2r.Feedforward(r2r.Actuator()).waveform(np.ones(9))
    factors = np.random.default_rng(0).uniform(0.95, 1.05, (repeats, 9))
    devices = [r2r.Actuator().scaled(row) for row in factors]
    started = time.perf_counter()
    for device in devices:
        ordinary_impact(device, waveform)
    return (time.perf_counter() - started) / repeats


def _constant(volts: float) -> Callable[[float], float]:
    return lambda _: volts


def _solve(device: r2r.Actuator, segments: list[Segment], hurry: bool, **options: Any) -> float:
    ks, zs, m, k1, k2, k3, k4, k5, k6 = device.parameters.tolist()
    z0, zf = device.open_gap, device.closed_gap

    def force_and_current(z: float, flux: float) -> tuple[float, float]:
        gap = max(z, 1e-30)
        fringe = 1 + k5 * gap * math.log(k6 / gap)
        reluctance = k1 / max(1 - abs(flux) / k2, 1e-6) + k3 + k4 * gap / fringe
        return -ks * (z - zs) - flux**2 / 2 * k4 * (1 + k5 * gap) / fringe**2, flux * reluctance

    def slope(t: float, y: Any, volts: Callable[[float], float], moving: bool) -> list[float]:
        force, current = force_and_current(y[0], y[2])
        return [y[1], force / m if moving else 0.0, volts(t) - device.resistance * current]

    def event(value: Callable[[Any], float]) -> Any:
        def crossing(_: float, y: Any, *__: Any) -> float:
            return value(y)

        crossing.terminal, crossing.direction = True, -1  # type: ignore[attr-defined]
        return crossing

    # The margins keep an armature that is just leaving a stop from landing on it again at once.
    landings = [event(lambda y: y[0] - zf + 1e-15), event(lambda y: z0 - y[0] + 1e-15)]
    lift_off = event(lambda y: force_and_current(y[0], y[2])[0] * (1 if y[0] == z0 else -1))
    y, moving, hardest = np.array([z0, 0.0, 0.0]), False, 0.0
    atol = options["rtol"] * np.array([1e-3 * z0, 1e-3, 1e-3 * k2])
    for t, end, volts in segments:
        while t < end:
            events = landings if moving else [lift_off]
            solved = solve_ivp(
                slope, (t, end), y, args=(volts, moving), events=events, atol=atol, **options
            )
            t, y = solved.t[-1], solved.y[:, -1].copy()
            if solved.status == 1 and moving:
                shut = solved.t_events[0].size > 0
                hardest = max(hardest, abs(y[1]) * shut)
                y[:2] = zf if shut else z0, 0.0
                moving = lift_off(t, y) < 0
                if hurry and shut and not moving and volts(t + 1e-4) >= volts(t) > 0:
                    return float(hardest)
            elif solved.status == 1:
                moving = True
    return float(hardest)
