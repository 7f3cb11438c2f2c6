"""Feedback from past samples only: each breath as it happens, and the past minute's rate."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vdnet.detector.detector import Detector, pipeline_of
from vdnet.detector.rates import EVERY_S, MINUTE_S, Findings, RateReading, checked_step
from vdnet.detector.stream import StreamBuffer
from vdnet.frontend.faults import MIN_SEGMENT_S
from vdnet.recording import Floats, Recording, covered_s

# docs/breaths.c repeats these four, and `BreathMonitor._unreported`.
_LOOK_EVERY_S = 0.5
_MIN_AGE_S = 1.0
"""A peak is reported once it is this old. Before that, the signal has not shown its fall."""
_MAX_AGE_S = 3.0
"""A peak that is first accepted later than this is too late to be feedback."""
_MAX_SHIFT_S = 1.5
"""How far a breath's peak can move as more of the signal arrives."""


@dataclass(frozen=True)
class LiveBreath:
    """A breath as a `BreathMonitor` reported it.

    Attributes:
        peak_s: Where the impedance peaks, which is the onset of expiration.
        reported_s: When it was reported, on the same clock. No later sample had a part in it.
        probability: How sure the detector was then, from 0 to 1.
    """

    peak_s: float
    reported_s: float
    probability: float


class BreathMonitor:
    """A live monitor that reports each breath once, usually within two seconds of its peak.

    Push impedance samples in chunks of any size. Push NaN for lost samples, to keep the clock
    right. No reports can mean an apnoea or a failed signal; a `RateMonitor` tells which.

    Args:
        fs: The sampling rate in Hz.
        model: A detector, its file, or a shipped detector's name. Default: `shipped-unet`.
        start_s: The time of the first sample.
        unit: The samples' unit, such as "ohm" or "mΩ", if it is known.
    """

    def __init__(
        self,
        fs: float,
        model: Detector | str | Path | None = None,
        *,
        start_s: float = 0.0,
        unit: str = "",
    ) -> None:
        self._find_peaks = pipeline_of(model).live_peaks()
        self._buffer = StreamBuffer(fs, start_s, unit, MIN_SEGMENT_S, _LOOK_EVERY_S)
        self._last_peak_s = -math.inf

    def push(self, samples: ArrayLike) -> list[LiveBreath]:
        """Add samples, and return the breaths that they reveal: often none.

        Args:
            samples: One sample or any number of them, in order.
        """
        reports = []
        for past in self._buffer.push(samples):
            for peak_s, probability in self._unreported(self._find_peaks(past)).tolist():
                if _MIN_AGE_S <= past.time_s - peak_s <= _MAX_AGE_S:
                    reports.append(LiveBreath(peak_s, past.time_s, probability))
                    self._last_peak_s = peak_s
        return reports

    def _unreported(self, peaks: Floats) -> Floats:
        """Return the `(peak_s, probability)` rows that follow the last reported breath.

        That breath is the peak nearest to where it was. A least distance between reports would
        either lose fast breaths, or report a slow one twice.
        """
        distance_s = np.abs(peaks[:, 0] - self._last_peak_s)
        if (distance_s <= _MAX_SHIFT_S).any():
            return peaks[np.argmin(distance_s) + 1 :]
        return peaks[peaks[:, 0] > self._last_peak_s]


def live_breaths(model: Detector | str | Path | None, recording: Recording) -> Floats:
    """Return a `(peak_s, reported_s, probability)` row for each breath that a monitor reports."""
    monitor = BreathMonitor(recording.fs, model, start_s=recording.start_s, unit=recording.unit)
    return np.reshape([astuple(breath) for breath in monitor.push(recording.impedance)], (-1, 3))


class LiveReader:
    """Turns the findings of successive minutes, at most `EVERY_S` apart, into readings.

    A minute with no breaths is judged against the last ones, so it remembers their size, and the
    time of the last if no other could have gone unseen since.
    """

    def __init__(self) -> None:
        self._breath_size: float | None = None
        self._last_breath_s: float | None = None

    def read(self, time_s: float, findings: Findings) -> RateReading:
        """Return the reading of the minute that ends at `time_s`."""
        if findings.breath_size is not None:
            self._breath_size = findings.breath_size
        reading = findings.read_minute(time_s, self._breath_size, self._last_breath_s)
        peak_s = findings.breaths.peak_s
        # The newest peaks may yet be withdrawn, and the next minute holds them too.
        settled_s = peak_s[(peak_s >= time_s - MINUTE_S) & (peak_s < time_s - EVERY_S)]
        if len(settled_s):
            self._last_breath_s = float(settled_s[-1])
        blind_s = findings.blind_s((time_s - MINUTE_S, time_s), self._breath_size)
        if self._last_breath_s is not None and covered_s(blind_s, self._last_breath_s, time_s):
            self._last_breath_s = None
        return reading


class RateMonitor:
    """A live monitor that gives the past minute's ventilation rate, by default every 15 s.

    Push impedance samples in chunks of any size. The first reading comes after one minute. Push NaN
    for lost samples, to keep the clock right.

    Args:
        fs: The sampling rate in Hz.
        model: A detector, its file, or a shipped detector's name. Default: `shipped-unet`.
        start_s: The time of the first sample.
        unit: The samples' unit, such as "ohm" or "mΩ". Without it, silence reads "cannot tell"
            until some breaths have been seen, and so does a rate that could be a pulse's.
        every_s: The seconds between readings.
    """

    def __init__(
        self,
        fs: float,
        model: Detector | str | Path | None = None,
        *,
        start_s: float = 0.0,
        unit: str = "",
        every_s: float = EVERY_S,
    ) -> None:
        # With a long step it looks in between as well, so that its memory has no holes.
        self._looks_per_reading = math.ceil(checked_step(every_s) / EVERY_S)
        step_s = every_s / self._looks_per_reading
        self._run_minute = pipeline_of(model).live()
        self._buffer = StreamBuffer(fs, start_s, unit, MINUTE_S, step_s)
        self._reader, self._n_looks = LiveReader(), 0

    def push(self, samples: ArrayLike) -> list[RateReading]:
        """Add samples, and return the readings that they complete: often none.

        Args:
            samples: One sample or any number of them, in order.
        """
        pasts = self._buffer.push(samples)
        readings = [self._reader.read(past.time_s, self._run_minute(past)) for past in pasts]
        first = -self._n_looks % self._looks_per_reading
        self._n_looks += len(readings)
        return readings[first :: self._looks_per_reading]
