"""Rate feedback from past samples only: Jaureguibeitia et al. 2020, section IV-C."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from vdnet.detector.detector import Detector, pipeline_of
from vdnet.detector.minutes import MinuteBuffer
from vdnet.detector.quality import Findings, RateReading
from vdnet.recording import as_samples, checked_fs


class LiveReader:
    """Reads successive minutes, and remembers the size of the last breaths for a later silence."""

    def __init__(self) -> None:
        self._breath_size: float | None = None

    def read(self, time_s: float, findings: Findings) -> RateReading:
        """The reading of the minute that ends at `time_s`, from the findings of that minute."""
        if findings.breath_size is not None:
            self._breath_size = findings.breath_size
        return findings.read_minute(time_s, self._breath_size)


class RateMonitor:
    """Push impedance samples in chunks of any size, and get the past minute's rate every 15 s.

    The first reading comes after one minute. Push NaN for lost samples, to keep the clock right.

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
        self._find = pipeline_of(model).live()
        self._minutes = MinuteBuffer(checked_fs(fs, "The monitor"), start_s, unit)
        self._reader = LiveReader()

    def push(self, samples: ArrayLike) -> list[RateReading]:
        """Add samples, and return the readings that they complete: often none.

        Args:
            samples: One sample or any number of them, in order.
        """
        chunk = as_samples(
            np.atleast_1d(samples) if np.isscalar(samples) else samples, "The impedance"
        )
        minutes = self._minutes.push(chunk)
        return [self._reader.read(time_s, self._find(minute)) for time_s, minute in minutes]
