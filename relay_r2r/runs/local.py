"""The whole ring in one process: the same four stages, with calls in place of topics."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack, closing

from relay_r2r.errors import RelayError
from relay_r2r.runs import wire
from relay_r2r.runs.changes import Tuning
from relay_r2r.runs.learner import Learner
from relay_r2r.runs.settings import NODES, RunSettings
from relay_r2r.runs.stages import Generator, Scorer
from relay_r2r.runs.station import Station

Tap = Callable[[str, wire.Packet], None]


class LocalRing:
    """Opens, or resumes, the run. Use it in a ``with`` block, which leaves the coil off."""

    def __init__(self, launched: RunSettings, tap: Tap | None = None) -> None:
        self._tap = tap
        with ExitStack() as stack:
            # First what can refuse the run, so that a refusal leaves its folder as it was.
            self.station = stack.enter_context(closing(Station(launched.driver)))
            identity = self.station.guard.driver.identity
            self.learner = stack.enter_context(
                closing(
                    Learner(
                        launched.adaptation, launched.feedforward, launched.cost_estimator, identity
                    )
                )
            )
            tunings = {
                node: stack.enter_context(closing(Tuning(node, getattr(launched, node))))
                for node in NODES
            }
            self.settings = RunSettings(**{node: t.settings for node, t in tunings.items()})
            self.station.change(self.settings.driver)
            self.generator = Generator(self.settings.feedforward)
            self.scorer = Scorer(self.settings.cost_estimator)
            self.learner.adopt(self.settings.adaptation, self.generator.model, self.scorer.settings)
            if not self.learner.progress.counters.running:
                self.learner.command("start")
            self._stack = stack.pop_all()

    def __enter__(self) -> LocalRing:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._stack.close()

    def run(self, after_each: Callable[[], None] = lambda: None) -> None:
        """Go round until the run is finished, at its set rate."""
        rate, due = self.settings.adaptation.rate, 0.0
        while self.learner.active:
            time.sleep(max(due - time.monotonic(), self.station.guard.wait()))
            due = time.monotonic() + (1 / rate if rate else 0.0)
            self.turn()
            after_each()
        if self.learner.halted:
            raise RelayError(f"the run halted: {self.learner.fault}")

    def turn(self) -> None:
        """One attempt."""
        request = self.learner.request(self.station.token)
        drive = self.generator.answer(request)
        assert drive  # both stages were given the same model
        capture = self.station.receive(drive) or self.station.fire()
        outcome = self.scorer.answer(capture)
        if self._tap:
            sent: list[wire.Message] = [request, drive, capture, outcome]
            for topic, message in zip(wire.RING_TOPICS, sent, strict=True):
                self._tap(topic, wire.pack(message))
        self.learner.receive(outcome)
