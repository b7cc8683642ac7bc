"""The `feedforward` node: theta in, waveform out."""

from __future__ import annotations

from pathlib import Path

from relay_r2r.declare import flatten
from relay_r2r.nodes.base import StageNode, Status
from relay_r2r.runs.checks import advice
from relay_r2r.runs.stages import Generator


class FeedforwardNode(StageNode):
    ROLE = "feedforward"

    def __init__(self, files: list[Path]) -> None:
        super().__init__(files)
        self._generator = Generator(self.launched)
        self.listen("theta", lambda request: self.send("waveform", self._generator.answer(request)))
        self.go_live("waveform")

    def apply_settings(self) -> None:
        self._generator.change(self.settings)
        self._advice = " ".join(advice(self._generator.model))
        self._model = flatten(self._generator.model)
        if self._advice:
            self.get_logger().warning(self._advice)

    def status(self) -> Status:
        return Status(
            warning=self._advice,
            silent_topics=self.silent("theta"),
            announced={"settings": self._model},
        )
