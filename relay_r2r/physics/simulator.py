"""The reference simulator: one device, one closing, every impact located in time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relay_r2r.arrays import Floats
from relay_r2r.errors import InputError
from relay_r2r.measurement import Measurement
from relay_r2r.physics.actuator import Actuator
from relay_r2r.physics.effects import LEAST_BOUNCE, SLIP_SPEED, Effects
from relay_r2r.physics.waveform import Waveform

MOST_STEPS = 2_000_000
EVENT_TOLERANCE = 1e-9  # of a step
STEPS_PER_FLIGHT = 100  # at least, over the time that the bare spring needs for the stroke


class State(NamedTuple):
    gap: float
    velocity: float
    flux: float


class Impact(NamedTuple):
    """The armature reached the closed stop at ``time`` (s) with ``speed`` (m/s)."""

    time: float
    speed: float


@dataclass(frozen=True, eq=False)
class Closing:
    """What happened in one simulated closing. Arrays hold the start of each waveform sample.

    Attributes:
        impacts: Every landing on the closed stop, in order.
        closed: Whether the armature was held shut at the end.
        gap: In m.
        velocity: In m/s, negative while closing.
        flux: In Wb.
        current: In A.
    """

    impacts: tuple[Impact, ...]
    closed: bool
    gap: Floats
    velocity: Floats
    flux: Floats
    current: Floats

    @property
    def impact_speed(self) -> float:
        """Speed of the hardest impact in m/s, or zero if the armature never landed."""
        return max((impact.speed for impact in self.impacts), default=0.0)

    @property
    def impact_time(self) -> float | None:
        """When the hardest impact came, in seconds from the waveform's start."""
        return max(self.impacts, key=lambda impact: impact.speed).time if self.impacts else None

    @property
    def measurement(self) -> Measurement:
        """What perfect sensors would report."""
        return Measurement(self.impact_speed, self.impact_time, self.current, self.closed)


def simulate(device: Actuator, waveform: Waveform, effects: Effects | None = None) -> Closing:
    """Play ``waveform`` on ``device``, from rest at the open stop with zero flux.

    Both stops are inelastic. The armature leaves one as soon as the net force pulls it away.
    Of ``effects``, those that act within one closing apply: not resistance or variation.
    """
    effects = effects or Effects()
    motion = _Motion(device, effects)
    limit, lag_mean, lag_end = effects.amplifier(waveform.sample_period)
    rows, output = [], 0.0
    for index, wanted in enumerate(waveform.volts.clip(-limit, limit).tolist()):
        volts, output = wanted + lag_mean * (output - wanted), wanted + lag_end * (output - wanted)
        eddy = effects.eddy_conductance * motion.emf(volts, motion.current)
        rows.append((*motion.state, motion.current + eddy))
        motion.hold(volts, index * waveform.sample_period, waveform.sample_period)
    closed = motion.resting and motion.state.gap == device.closed_gap
    return Closing(tuple(motion.impacts), closed, *np.array(rows).T.copy())


class _Motion:
    """Fourth-order Runge-Kutta steps, cut short at each landing and each lift-off."""

    def __init__(self, device: Actuator, effects: Effects) -> None:
        self.device = device
        self.effects = effects
        self.through_eddy = 1 / (1 + device.resistance * effects.eddy_conductance)
        self.state = State(device.open_gap, 0.0, 0.0)
        self.force, self.current = self._model(*self.state)
        self.resting = True
        self.impacts: list[Impact] = []
        self.steps = 0
        self.stroke = device.open_gap - device.closed_gap
        spring = device.spring_stiffness * (device.spring_rest - device.closed_gap)
        self.longest_step = math.sqrt(2 * self.stroke * device.mass / spring) / STEPS_PER_FLIGHT
        self.longest_step = min(self.longest_step, 0.5 / effects_rate(device, effects))

    def emf(self, volts: float, current: float) -> float:
        """The flux's rate of change, given the magnetising current."""
        return (volts - self.device.resistance * current) * self.through_eddy

    def hold(self, volts: float, start: float, duration: float) -> None:
        """Advance through one waveform sample."""
        left = duration
        while left > 0:
            step = left / math.ceil(left / self._step_limit(volts))
            if self.resting:
                left -= self._rest(volts, step)
            else:
                left -= self._move(volts, step, start + duration - left)
            self.steps += 1
        if self.steps > MOST_STEPS:
            raise InputError(
                f"this closing needs more than {MOST_STEPS:,} integration steps: the device "
                "reacts far faster than the waveform lasts. Check the units of its parameters."
            )

    def _step_limit(self, volts: float) -> float:
        device, (_, velocity, flux) = self.device, self.state
        room = device.saturation_flux - abs(flux)
        # Near saturation the coil is stiff: stay within its time constant, and short of the pole.
        core = device.core_reluctance * (device.saturation_flux / room) ** 2
        rate = 2 * device.resistance * (core + abs(self.current / flux if flux else 0.0))
        rate = max(rate, 4 * abs(volts - device.resistance * self.current) / room)
        if not self.resting:
            travel = abs(velocity) + math.sqrt(abs(self.force) * self.stroke / device.mass)
            rate = max(rate, 1 / self.longest_step, 40 * travel / self.stroke)
        if rate > 1e12:
            raise InputError(
                f"{volts:g} V is too much to simulate on this device. Check its units."
            )
        return 1 / rate

    def _rest(self, volts: float, step: float) -> float:
        """Stay on a stop for ``step``, or until lift-off. Returns the time taken."""
        into_stop = 1.0 if self.state.gap == self.device.open_gap else -1.0

        def pressed(time: float) -> float:
            return into_stop * self._model(*self._advance(volts, time))[0]

        end = self._advance(volts, step)
        force, current = self._model(*end)
        if into_stop * force >= 0:
            self.state, self.force, self.current = end, force, current
            return step
        step = _first_crossing(pressed, step)
        self._set(self._advance(volts, step))
        self.resting = False
        return step

    def _move(self, volts: float, step: float, now: float) -> float:
        """Fly for ``step``, or until a stop is hit. Returns the time taken."""
        device = self.device

        def clearance(time: float) -> float:
            gap = self._advance(volts, time).gap
            return min(gap - device.closed_gap, device.open_gap - gap)

        end = self._advance(volts, step)
        if self.state.velocity * end.velocity < 0:
            # The armature turns inside this step, so it could graze a stop and end up clear of it.
            turn = step * self.state.velocity / (self.state.velocity - end.velocity)
            if clearance(turn) < 0:
                step, end = turn, self._advance(volts, turn)
        if device.closed_gap <= end.gap <= device.open_gap:
            self._set(end)
            return step
        step = _first_crossing(clearance, step)
        gap, velocity, flux = self._advance(volts, step)
        shut = gap < device.open_gap - self.stroke / 2
        bounce = -self.effects.restitution * velocity if shut and velocity < -LEAST_BOUNCE else 0.0
        self._set(State(device.closed_gap if shut else device.open_gap, bounce, flux))
        self.resting = self.force <= 0 and not bounce if shut else self.force >= 0
        if shut:
            self.impacts.append(Impact(now + step, abs(velocity)))
        return step

    def _set(self, state: State) -> None:
        self.state = state
        self.force, self.current = self._model(*state)

    def _model(self, gap: float, velocity: float, flux: float) -> tuple[float, float]:
        effects = self.effects
        force, current = self.device.force_and_current(gap, flux)
        if effects.contact_stiffness:
            pressed = self.device.closed_gap + effects.overtravel - gap
            force += effects.contact_stiffness * max(pressed, 0.0)
        if effects.dry_friction:
            force -= effects.dry_friction * min(max(velocity / SLIP_SPEED, -1.0), 1.0)
        return force - effects.viscous_friction * velocity, current

    def _advance(self, volts: float, h: float) -> State:
        """The state after one step of ``h``, ignoring the stops."""
        model, emf = self._model, self.emf
        mobility = 0.0 if self.resting else 1 / self.device.mass
        z, v1, flux = self.state
        a1, e1 = self.force * mobility, emf(volts, self.current)
        v2 = v1 + h / 2 * a1
        force, current = model(z + h / 2 * v1, v2, flux + h / 2 * e1)
        a2, e2 = force * mobility, emf(volts, current)
        v3 = v1 + h / 2 * a2
        force, current = model(z + h / 2 * v2, v3, flux + h / 2 * e2)
        a3, e3 = force * mobility, emf(volts, current)
        v4 = v1 + h * a3
        force, current = model(z + h * v3, v4, flux + h * e3)
        a4, e4 = force * mobility, emf(volts, current)
        return State(
            z + h / 6 * (v1 + 2 * (v2 + v3) + v4),
            v1 + h / 6 * (a1 + 2 * (a2 + a3) + a4),
            flux + h / 6 * (e1 + 2 * (e2 + e3) + e4),
        )


def effects_rate(device: Actuator, effects: Effects) -> float:
    """The fastest rate that friction and the contact spring add to the motion, in 1/s."""
    damping = (effects.viscous_friction + effects.dry_friction / SLIP_SPEED) / device.mass
    stiffness = device.spring_stiffness + effects.contact_stiffness
    return max(damping, 5 * math.sqrt(stiffness / device.mass))


def _first_crossing(margin: Callable[[float], float], step: float) -> float:
    """Just after ``margin`` turns negative, given that it is negative at ``step``.

    Bisection, because the margin is often exactly zero at the start, which other root finders
    take for the answer, and because the result must lie on the far side to make progress.
    """
    before, after = 0.0, step
    while after - before > EVENT_TOLERANCE * step:
        middle = (before + after) / 2
        before, after = (before, middle) if margin(middle) < 0 else (middle, after)
    return after
