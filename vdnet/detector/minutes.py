"""The past minute of a stream, as a monitor sees it every 15 s."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vdnet.detector.rates import MINUTE_S
from vdnet.frontend.analysis import WIDE_PERCENTILE, WIDE_S, Analysis, analyse
from vdnet.frontend.settings import FrontEnd
from vdnet.recording import Floats, Recording

EVERY_S = 15.0
_REMEMBERED_MINUTES = int(WIDE_S / EVERY_S)


class MinuteBuffer:
    """Cuts a stream into its last minute, every 15 s, holding no more than that minute."""

    def __init__(self, fs: float, start_s: float, unit: str) -> None:
        self._fs, self._start_s, self._unit = fs, start_s, unit
        self._ring = np.empty(math.floor(MINUTE_S * fs + 1e-6))
        self._n_samples = self._n_minutes = 0

    def push(self, samples: Floats) -> Iterator[tuple[float, Recording]]:
        """Add samples, and yield the end time and the recording of each minute they complete."""
        size = len(self._ring)
        while len(samples):
            elapsed_s = MINUTE_S + self._n_minutes * EVERY_S
            due = math.ceil(elapsed_s * self._fs - 1e-6)
            at = self._n_samples % size
            count = min(len(samples), due - self._n_samples, size - at)
            self._ring[at : at + count] = samples[:count]
            samples = samples[count:]
            self._n_samples += count
            if self._n_samples == due:
                self._n_minutes += 1
                start_s = self._start_s + (due - size) / self._fs
                ordered = np.roll(self._ring, -(due % size))
                minute = Recording(ordered, self._fs, start_s=start_s, unit=self._unit)
                yield self._start_s + elapsed_s, minute


class LiveFrontEnd:
    """The front end for a monitor's successive minutes.

    It remembers how large the earlier ones were, so that the noise of an apnoea is not scaled up to
    the size of a breath.
    """

    def __init__(self, settings: FrontEnd) -> None:
        self._settings = settings
        self._past_rms: deque[float] = deque(maxlen=_REMEMBERED_MINUTES)

    def analyse(self, minute: Recording) -> Analysis:
        """Analyse a minute, taking its wide RMS from the last ten minutes of the stream."""
        analysis = analyse(minute, self._settings)
        if not analysis.wide_rms.any():
            return analysis
        self._past_rms.append(float(analysis.wide_rms[0]))
        wide = np.percentile(self._past_rms, WIDE_PERCENTILE)
        return replace(analysis, wide_rms=np.full_like(analysis.wide_rms, wide))
