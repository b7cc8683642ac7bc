"""Cut one closing out of another node's continuous sensor stream."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from relay_r2r.arrays import Floats
from relay_r2r.declare import Settings, setting
from relay_r2r.errors import InputError
from relay_r2r.sensing.signal import Signal

KEPT_SECONDS = 10.0
MOST_MESSAGES = 200_000
_JITTER = 2e-3  # s: a shorter loss cannot be told from late delivery
TYPES = ("none", "imu", "float32_array", "float64_array", "int16_array", "float32", "float64")


@dataclass(frozen=True)
class StreamSettings(Settings):
    type: str = setting(
        "none",
        "",
        "Message type on the `sensor` topic, in place of the driver's trace.",
        choices=TYPES,
    )
    axis: str = setting("z", "", "Of an IMU: the axis along the stroke.", choices=("x", "y", "z"))
    rate: float = setting(48e3, "Hz", "Of arrays, which carry no time: the sample rate.", 1.0, 1e8)
    margin: float = setting(
        0.02, "s", "Kept before and after the waveform, for latency and clock error.", 0.0, 2.0
    )
    timeout: float = setting(0.5, "s", "Longest further wait for the stream.", 0.0, 5.0)

    @property
    def scalar(self) -> bool:
        return self.type in ("float32", "float64")


class Stream:
    """The last seconds of a stream. Each message is dated by its last sample, on the wall clock."""

    def __init__(self) -> None:
        self._messages: deque[tuple[float, Floats]] = deque(maxlen=MOST_MESSAGES)

    def add(self, time: float, values: Floats) -> None:
        if values.size:
            self._messages.append((time, values))
        while self._messages and abs(time - self._messages[0][0]) > KEPT_SECONDS:
            self._messages.popleft()

    def reaches(self, start: float, end: float, settings: StreamSettings, now: float) -> bool:
        """Whether all that ``cut`` wants has arrived."""
        latest = self._messages[-1][0] if self._messages else -np.inf
        if settings.scalar:
            return bool(latest >= start and now >= end + settings.margin)
        return bool(latest >= end + settings.margin)

    def cut(self, start: float, end: float, settings: StreamSettings) -> Signal:
        """The stream from ``start`` to ``end`` and the margins, timed from ``start``."""
        first, last = start - (0 if settings.scalar else settings.margin), end + settings.margin
        later = [message for message in self._messages if message[0] >= first]
        count = sum(time < last for time, _ in later) + 1
        if not later or not (settings.scalar or later[-1][0] >= last):
            raise InputError(
                "the `sensor` topic was silent during the closing. Check the sensor's node, the "
                "remapping and stream.type, and that both hosts' clocks agree."
            )
        if settings.scalar:
            return Signal(np.concatenate([values for _, values in later[: max(count - 1, 1)]]), "")
        times = np.array([time for time, _ in later[:count]])
        values = np.concatenate([values for _, values in later[:count]])
        if settings.type == "imu":
            period = float(np.median(np.diff(times))) if times.size > 2 else 0.0
            if period <= 0 or np.diff([first, *times]).max() > 4 * period:
                raise _gap()
            even = np.arange(times[0] - start, times[-1] - start, period)
            return Signal(np.interp(even, times - start, values), "m/s^2", period, float(even[0]))
        # Blocks only ever arrive late, so the one that was least late dates them all.
        sizes = np.cumsum([values.size for _, values in later[:count]])
        origins = times - sizes / settings.rate
        # After a lost block, every later one seems late by its duration.
        slip = origins[times >= end].min() - origins.min()
        block = np.diff(sizes, prepend=0).min() / settings.rate
        if slip > max(0.8 * block, _JITTER) or origins.min() > start:
            raise _gap()
        begin = max(round((first - origins.min()) * settings.rate), 0)
        stop = round((last - origins.min()) * settings.rate)
        offset = float(origins.min() - start + begin / settings.rate)
        return Signal(values[begin:stop], "", 1 / settings.rate, offset)


def _gap() -> InputError:
    return InputError(
        "the `sensor` stream has a gap during the closing, which could hide the impact. Check "
        "stream.rate and the network, or raise stream.margin."
    )
