"""The two stages that keep no state of the run: feedforward and the cost estimator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

from relay_r2r.declare import Settings, digest, part
from relay_r2r.physics.feedforward import Feedforward
from relay_r2r.physics.waveform import Waveform
from relay_r2r.runs.ring import Capture, Drive, Outcome, Request
from relay_r2r.runs.settings import Model
from relay_r2r.sensing.estimator import Estimate, EstimatorSettings, estimate

T = TypeVar("T")
_KEPT = 16


class _Versions(Generic[T]):
    """Recent settings by digest. An operation under way finishes on those that it began with."""

    def __init__(self) -> None:
        self.by_digest: dict[str, T] = {}
        self.latest = ""

    def add(self, settings: Settings, build: Callable[[], T]) -> None:
        self.latest = digest(settings)
        self.by_digest[self.latest] = self.by_digest.pop(self.latest, None) or build()
        if len(self.by_digest) > _KEPT:
            del self.by_digest[next(iter(self.by_digest))]


class Generator:
    """theta in, waveform out."""

    def __init__(self, model: Model) -> None:
        self._laws: _Versions[Feedforward] = _Versions()
        self._fallback: tuple[object, Waveform] | None = None
        self.change(model)

    def change(self, model: Model) -> None:
        self.model = part(model, Model)
        self._laws.add(self.model, self.model.feedforward)

    def answer(self, request: Request) -> Drive | None:
        """``None`` if the request is for a model that this stage has never had."""
        ticket = request.ticket
        law = self._laws.by_digest.get(ticket.model)
        if law is None:
            return None
        if not self._fallback or self._fallback[0] != (ticket.model, request.best):
            self._fallback = (ticket.model, request.best), law.waveform(request.best)
        waveform = law.uncontrolled() if ticket.plain else law.waveform(ticket.theta)
        return Drive(ticket, waveform, self._fallback[1], request.fire)


class Scorer:
    """Traces in, cost out."""

    def __init__(self, settings: EstimatorSettings) -> None:
        self._settings: _Versions[EstimatorSettings] = _Versions()
        self.change(settings)

    def change(self, settings: EstimatorSettings) -> None:
        self.settings = part(settings, EstimatorSettings)
        self._settings.add(self.settings, lambda: self.settings)

    def answer(self, capture: Capture) -> Outcome:
        known = self._settings.by_digest
        name = capture.ticket.sensor if capture.ticket.sensor in known else self._settings.latest
        result = (
            Estimate(fault=capture.fault)
            if capture.fault
            else estimate(capture.signals, known[name])
        )
        return Outcome(capture.ticket, result, name, capture.last_serial)
