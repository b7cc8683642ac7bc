"""An executor that keeps up with a ring at full speed."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from typing import Any

from rclpy.executors import SingleThreadedExecutor

_BUSY = 0.015  # s between callbacks
_LEFT_WAITING = 0.05  # s


class RingExecutor(SingleThreadedExecutor):
    """rclpy rebuilds its wait set twice a callback, which takes longer than a stage's own work.

    So while callbacks follow each other closely, this waits on the ``urgent`` entities alone, and
    on all the others 20 times a second. If the ring then stops, the node's tick ends that wait.
    """

    def __init__(self, urgent: Callable[[], Iterable[Any]]) -> None:
        super().__init__()
        self._list_urgent = urgent
        self._urgent: set[Any] = set()
        self._hurried = False
        self._spun_at = self._attended_at = 0.0

    def can_execute(self, entity: Any) -> bool:
        return (not self._hurried or entity in self._urgent) and bool(super().can_execute(entity))

    def turn(self) -> None:
        """Run one callback. Returns at least on every tick."""
        now = time.monotonic()
        self._hurried = now - self._spun_at < _BUSY and now - self._attended_at < _LEFT_WAITING
        self._spun_at = now
        if not self._hurried:
            self._attended_at, self._urgent = now, set(self._list_urgent())
        self.spin_once()
