"""What a live monitor sees of a stream of samples: its recent past, at regular times."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from vdnet.detector.rates import EVERY_S, MINUTE_S
from vdnet.frontend.analysis import WIDE_PERCENTILE, WIDE_S, Analysis, analyse
from vdnet.frontend.faults import StuckLead, find_faults
from vdnet.frontend.settings import FrontEnd
from vdnet.frontend.whole_signal import downsample
from vdnet.recording import Recording, as_samples

_HISTORY_S = 300
"""A monitor keeps at least this much of the past, to compare an apnoea with earlier breaths."""
_FORGET_S = 16
"""It forgets this much at a time. That is the coarsest stride of a whole-signal network, which
thus sees a breath on the same grid in every run, as it does in the whole recording."""


@dataclass(frozen=True, eq=False)
class Past:
    """The five minutes or so before `time_s`, with NaN where the lead was stuck."""

    time_s: float
    recording: Recording

    @property
    def minute(self) -> Recording:
        """Its last minute, which is all that the front end needs."""
        whole = self.recording
        first = max(0, len(whole.impedance) - math.floor(MINUTE_S * whole.fs + 1e-6))
        start_s = whole.start_s + first / whole.fs
        return replace(whole, impedance=whole.impedance[first:], start_s=start_s)

    def whole_signal(self) -> Recording:
        """Return all of it, as a whole-signal model reads it."""
        return downsample(find_faults(self.recording), to_the_end=True)


class StreamBuffer:
    """Gives a stream's `Past` after `first_s`, and then every `every_s`, whatever its chunks."""

    def __init__(
        self,
        fs: float,
        start_s: float,
        unit: str,
        first_s: float = MINUTE_S,
        every_s: float = EVERY_S,
    ) -> None:
        # A recording checks the arguments and reads the unit. Its one sample is that unit's size.
        self._stream = Recording(np.ones(1), fs, start_s=start_s, name="The monitor", unit=unit)
        self._first_s, self._every_s = first_s, every_s
        self._kept = np.empty(math.ceil((_HISTORY_S + _FORGET_S + every_s + 1) * self._stream.fs))
        self._n_kept = self._n_forgotten = self._n_given = 0
        self._stuck_lead = StuckLead()

    def push(self, chunk: ArrayLike) -> Iterator[Past]:
        """Add samples, and yield the past at each time that they reach."""
        samples = as_samples(np.atleast_1d(chunk) if np.isscalar(chunk) else chunk, "The impedance")
        stream, fs = self._stream, self._stream.fs
        while True:
            elapsed_s = self._first_s + self._n_given * self._every_s
            due = math.ceil(elapsed_s * fs - 1e-6) - self._n_forgotten
            new, samples = samples[: due - self._n_kept], samples[due - self._n_kept :]
            self._kept[self._n_kept : self._n_kept + len(new)] = new * stream.impedance[0]
            self._n_kept += len(new)
            if self._n_kept < due:
                return
            self._n_given += 1
            self._forget(round(max(0, (elapsed_s - _HISTORY_S) // _FORGET_S) * _FORGET_S * fs))
            kept = self._kept[: self._n_kept]
            kept = np.where(self._stuck_lead.find(kept, fs), np.nan, kept)
            start_s = stream.start_s + self._n_forgotten / fs
            yield Past(stream.start_s + elapsed_s, replace(stream, impedance=kept, start_s=start_s))

    def _forget(self, first_kept: int) -> None:
        """Drop the samples before the stream's sample number `first_kept`."""
        if count := first_kept - self._n_forgotten:
            self._kept[: self._n_kept - count] = self._kept[count : self._n_kept]
            self._n_kept, self._n_forgotten = self._n_kept - count, first_kept


class LiveFrontEnd:
    """The front end for a monitor's successive minutes.

    It remembers how large the earlier ones were, so that the noise of an apnoea is not scaled up to
    the size of a breath.
    """

    def __init__(self, settings: FrontEnd) -> None:
        self._settings = settings
        self._past_rms: deque[float] = deque(maxlen=int(WIDE_S / EVERY_S))
        self._remembered_at_s = -math.inf

    def analyse(self, minute: Recording) -> Analysis:
        """Analyse a minute, taking its wide RMS from the last ten minutes of the stream."""
        analysis = analyse(minute, self._settings)
        if not analysis.wide_rms.any():
            return analysis
        if minute.end_s + 1 / minute.fs > self._remembered_at_s + EVERY_S:
            self._past_rms.append(float(analysis.wide_rms[0]))
            self._remembered_at_s = minute.end_s
        wide = np.percentile(self._past_rms, WIDE_PERCENTILE)
        return replace(analysis, wide_rms=np.full_like(analysis.wide_rms, wide))
