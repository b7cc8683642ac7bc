"""Soft landing for relays, valves and contactors by run-to-run adaptation.

These names are the library's public interface. The modules below them are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from relay_r2r.adaptation.controller import Controller
    from relay_r2r.adaptation.law import Law, make_law, restore_law
    from relay_r2r.drivers.base import Driver, DriverError
    from relay_r2r.errors import InputError
    from relay_r2r.measurement import Measurement
    from relay_r2r.physics.actuator import Actuator
    from relay_r2r.physics.feedforward import Feedforward, WaveformShape
    from relay_r2r.physics.simulator import Closing, simulate
    from relay_r2r.physics.waveform import Waveform
    from relay_r2r.sensing.signal import Signal

__version__ = "0.1.0"

__all__ = [
    "Actuator",
    "Closing",
    "Controller",
    "Driver",
    "DriverError",
    "Feedforward",
    "InputError",
    "Law",
    "Measurement",
    "Signal",
    "Waveform",
    "WaveformShape",
    "make_law",
    "restore_law",
    "simulate",
]

_MODULES = (
    "adaptation.controller",
    "adaptation.law",
    "drivers.base",
    "errors",
    "measurement",
    "physics.actuator",
    "physics.feedforward",
    "physics.simulator",
    "physics.waveform",
    "sensing.signal",
)


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the executables can handle Ctrl-C before numpy is imported."""
    for module in _MODULES if name in __all__ else ():
        if value := getattr(importlib.import_module(f"relay_r2r.{module}"), name, None):
            globals()[name] = value
            return value
    raise AttributeError(f"module 'relay_r2r' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
