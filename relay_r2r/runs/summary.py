"""The few numbers that say how a run went."""

from __future__ import annotations

from dataclasses import dataclass

from relay_r2r.drivers.simulated import Simulation
from relay_r2r.runs.history import History

SOFT_SHARE = 0.25  # of the uncontrolled impact


@dataclass(frozen=True)
class Summary:
    """Speeds in m/s: true ones for a simulated device, else as the calibrated sensor has them.

    Attributes:
        operations_needed: From this operation on, every closing was under ``SOFT_SHARE`` of the
            uncontrolled impact, as measured. ``None`` if the last one was not.
    """

    operations: int
    uncontrolled_impact: float
    final_impact: float | None
    operations_needed: int | None
    missed_closings: int


def summarise(history: History, simulation: Simulation | None) -> Summary:
    feedforward, operations = history.progress().feedforward, history.operations
    uncontrolled = feedforward.uncontrolled_cost
    last = operations[-1] if operations else None
    final = last["cost"] if last and last["closed"] else None
    if simulation:
        uncontrolled = simulation.close(feedforward.uncontrolled(), 0).impact_speed
        if last:
            closing = simulation.close(feedforward.waveform(last["theta"]), last["operation"])
            final = closing.impact_speed if closing.closed else None
    needed = None
    for record in reversed(operations):
        if not record["closed"] or record["cost"] > SOFT_SHARE * uncontrolled:
            break
        needed = record["operation"]
    missed = sum(not record["closed"] for record in operations)
    return Summary(len(operations), uncontrolled, final, needed, missed)
