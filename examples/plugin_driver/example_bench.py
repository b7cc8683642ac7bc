"""A third party's driver. A simulated relay stands where yours calls its instrument."""

import numpy as np

import relay_r2r as r2r


class ExampleBench(r2r.Driver):
    """The arguments come from the driver's `options` parameter."""

    def __init__(self, serial: str = "1") -> None:
        self._serial = serial
        self._relay = r2r.Actuator().scaled([1.02] * 9)

    @property
    def identity(self) -> str:
        return f"example bench {self._serial}"

    def play(self, waveform: r2r.Waveform, operation: int) -> dict[str, r2r.Signal]:
        # Load waveform.volts, trigger once, and read the capture. Raise r2r.DriverError on failure.
        closing = r2r.simulate(self._relay, waveform)
        return {
            "scalar": r2r.Signal(np.array([25.0 * closing.impact_speed]), "g"),
            "current": r2r.Signal(closing.current, "A", period=waveform.sample_period),
        }

    def release(self) -> None:
        """Put the output at zero here. The simulated relay starts each closing from rest."""
