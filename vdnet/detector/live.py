"""Rate feedback from past samples only: Jaureguibeitia et al. 2020, section IV-C."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vdnet.detector.detector import Detector, pipeline_of
from vdnet.detector.minutes import MinuteBuffer
from vdnet.detector.rates import Findings, RateReading
from vdnet.recording import as_samples, checked_fs


class LiveReader:
    """Turns the findings of successive minutes into readings.

    It remembers the size of the last breaths, against which a later minute with none is judged.
    """

    def __init__(self) -> None:
        self._breath_size: float | None = None

    def read(self, time_s: float, findings: Findings) -> RateReading:
        """Return the reading of the minute that ends at `time_s`."""
        if findings.breath_size is not None:
            self._breath_size = findings.breath_size
        return findings.read_minute(time_s, self._breath_size)


class RateMonitor:
    """A live monitor that gives the past minute's ventilation rate every 15 s.

    Push impedance samples in chunks of any size. The first reading comes after one minute. Push NaN
    for lost samples, to keep the clock right.

    Args:
        fs: The sampling rate in Hz.
        model: A detector, its file, or a shipped detector's name. Default: the shipped one.
        start_s: The time of the first sample.
        unit: "ohm" if the samples are in ohms. Without it, silence reads "cannot tell" until some
            breaths have been seen, and so does a rate that could be a pulse's.
    """

    def __init__(
        self,
        fs: float,
        model: Detector | str | Path | None = None,
        *,
        start_s: float = 0.0,
        unit: str = "",
    ) -> None:
        self._run_minute = pipeline_of(model).live()
        self._minutes = MinuteBuffer(checked_fs(fs, "The monitor"), start_s, unit)
        self._reader = LiveReader()

    def push(self, samples: ArrayLike) -> list[RateReading]:
        """Add samples, and return the readings that they complete: often none.

        Args:
            samples: One sample or any number of them, in order.
        """
        if np.isscalar(samples):
            samples = np.atleast_1d(samples)
        minutes = self._minutes.push(as_samples(samples, "The impedance"))
        return [self._reader.read(time_s, self._run_minute(minute)) for time_s, minute in minutes]
