"""What a detector found in a recording."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from vdnet.detector.rates import MINUTE_S, Findings, RateReading
from vdnet.recording import Bools, Floats, Recording, Ventilations, covered_s
from vdnet.runtime.storage import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Ventilations):
    """The ventilations that a detector found in a recording.

    Attributes:
        candidates: Every fluctuation that the detector considered, with its probability.
        accepted: Which of the candidates are the ventilations.
        recording: The recording that was searched.
    """

    candidates: Ventilations
    accepted: Bools
    recording: Recording
    _findings: Findings

    @classmethod
    def _from_findings(cls, recording: Recording, findings: Findings) -> Detection:
        return cls(
            **findings.breaths.columns(),
            candidates=findings.candidates,
            accepted=findings.accepted,
            recording=recording,
            _findings=findings,
        )

    @property
    def unusable_s(self) -> Floats:
        """The `(start_s, end_s)` rows of the time in which nothing could be detected."""
        return self._findings.unusable_s

    @property
    def waveform(self) -> Recording:
        """The ventilation waveform; zero where the recording is unusable."""
        assert self._findings.waveform is not None  # Only the benchmark's plain rules have none.
        return self._findings.waveform

    def rates(self, every_s: float = MINUTE_S) -> list[RateReading]:
        """Return the rate and the signal quality of each minute.

        Unlike a `RateMonitor`, this uses what came after a minute as well as what came before.

        Args:
            every_s: The seconds between readings. Each covers the minute before it.
        """
        return self._findings.read_minutes((self.recording.start_s, self.recording.end_s), every_s)

    def plot(
        self,
        path: str | Path | None = None,
        *,
        start_s: float | None = None,
        end_s: float | None = None,
    ) -> Figure:
        """Draw the impedance, the waveform and the candidates.

        Args:
            path: Where to save the figure, as PNG, SVG, PDF or JPG. Default: do not save it.
            start_s: The first time to show. Default: the recording's start.
            end_s: The last time to show. Default: its end.
        """
        from vdnet.detector.plot import check_picture_path, plot_detection

        figure = plot_detection(self.recording, self._findings, start_s, end_s)
        if path is not None:
            check_picture_path(Path(path))
            with atomic(Path(path)) as scratch:
                figure.savefig(scratch, dpi=110)
        return figure

    def __repr__(self) -> str:
        recording = self.recording
        text = f"{len(self)} ventilations in {recording.duration_s:.0f} s of {recording.name}"
        lost = {"unusable": self.unusable_s, "cannot tell": cannot_tell_spans(self)}
        for reason, spans_s in lost.items():
            if seconds := covered_s(spans_s, recording.start_s, recording.end_s):
                text += f"; {reason}: {seconds:.0f} s"
        return f"<Detection: {text}>"


def cannot_tell_spans(found: Detection) -> Floats:
    """Return the `(start_s, end_s)` rows of the usable time in which vdnet cannot tell."""
    return found._findings.unclear_s((found.recording.start_s, found.recording.end_s))
