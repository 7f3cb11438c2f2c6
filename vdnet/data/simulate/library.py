"""Real movements and compressions, cut from unlabelled recordings by their signal alone.

An artefact is later added to another patient, whose reference lacks the donor's breaths. So a
movement is kept only if it is far larger than the donor's breathing, and compressions are high-pass
filtered to remove it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import binary_closing, maximum_filter1d, minimum_filter1d
from scipy.signal import butter, find_peaks, sosfiltfilt
from scipy.signal.windows import tukey

from vdnet.data.io import read
from vdnet.data.io.reader import Reading
from vdnet.data.simulate.noise import FS_HZ
from vdnet.errors import VdnetError, warn
from vdnet.recording import Bools, Floats, Recording, runs

BREATHING_BELOW_HZ = 0.8
"""Strokes that alternate in depth, at half the rate of compressions, mostly lie above this."""
MOVEMENT_OVER_BREATH = 3.0
"""A movement is kept if it is this many times the size of the breathing around it."""
MOVEMENT_S = (1.0, 15.0)
RATE_PER_MIN = (75.0, 170.0)
_LAGS = slice(round(60 * FS_HZ / RATE_PER_MIN[1]), round(60 * FS_HZ / RATE_PER_MIN[0]) + 1)
"""The lengths, in samples, that one compression cycle can have."""
MIN_SERIES_S = 12
MIN_COMPRESSION_OHM = 0.5
"""Smaller rhythms may be a pulse, which moves the impedance by 0.1 to 0.2 ohm."""
_SECOND = int(FS_HZ)
"""One second, in samples."""
_MIN_STRETCH_S = 20
_RHYTHM_WINDOW_S = 6
_MAX_CLIPPED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Artefact:
    """A movement or a series of compressions from a real recording.

    Args:
        recording: The name of the recording that it was cut from.
        start_s: Where it was cut.
        samples: The signal at `FS_HZ`. It rests at 0, and is about 1 from trough to crest.
        edges: For compressions, the sample at which each cycle starts and the last one ends.
    """

    recording: str
    start_s: float
    samples: Floats = field(repr=False)
    edges: Floats = field(default_factory=lambda: np.empty(0), repr=False)


@dataclass(frozen=True)
class ArtefactLibrary:
    """Real artefacts for the stress test, which simulates any kind that is missing here."""

    movements: tuple[Artefact, ...] = ()
    compressions: tuple[Artefact, ...] = ()

    @classmethod
    def cut(cls, recordings: Iterable[Recording]) -> ArtefactLibrary:
        """Cut all the movements and compressions out of some recordings."""
        movements: list[Artefact] = []
        compressions: list[Artefact] = []
        for recording in recordings:
            for stretch, clipped in _continuous_stretches(recording):
                compressing = _compressing_seconds(stretch, clipped)
                compressions += _cut_compressions(stretch, compressing)
                movements += _cut_movements(stretch, clipped, compressing)
        return cls(tuple(movements), tuple(compressions))

    @classmethod
    def read(cls, paths: Iterable[Path], reading: Reading = Reading()) -> ArtefactLibrary:  # noqa: B008
        """Cut artefacts from files, one at a time. Unreadable files are skipped with a warning."""
        return cls.cut(_read_donors(paths, reading))

    def __str__(self) -> str:
        seconds = sum(len(artefact.samples) for artefact in self.compressions) / FS_HZ
        donors = {artefact.recording for artefact in self.movements + self.compressions}
        return (
            f"{len(self.movements)} movements and {seconds:.0f} s of compressions "
            f"from {len(donors)} recordings"
        )


def _read_donors(paths: Iterable[Path], reading: Reading) -> Iterator[Recording]:
    """Read each donor. If the options of the labelled recordings do not fit it, use none."""
    for path in paths:
        try:
            yield read(path, fs=reading.fs, channel=reading.channel, invert=reading.invert)
        except VdnetError:
            try:
                yield read(path)
            except VdnetError as error:
                warn(f"No artefacts were taken from {error}")


def _butterworth(signal: Floats, kind: str, hz: float | list[float], order: int = 4) -> Floats:
    return sosfiltfilt(butter(order, hz, kind, fs=FS_HZ, output="sos"), signal, padtype="even")


def _peak_to_peak(signal: Floats, width_s: float) -> Floats:
    width = round(width_s * FS_HZ)
    return maximum_filter1d(signal, width) - minimum_filter1d(signal, width)


def _continuous_stretches(recording: Recording) -> Iterator[tuple[Recording, Bools]]:
    """Yield each long stretch without gaps at `FS_HZ`, and a mask of its clipped samples."""
    fs = recording.fs
    for first, last in runs(np.isfinite(recording.impedance)):
        raw = recording.impedance[first:last]
        if len(raw) < _MIN_STRETCH_S * fs or not np.ptp(raw):
            continue
        samples = soxr.resample(raw - np.median(raw), fs, FS_HZ)
        at_limit = np.minimum(raw - raw.min(), raw.max() - raw) < 0.005 * np.ptp(raw)
        width = max(3, round(fs))
        clipped = at_limit | (maximum_filter1d(raw, width) == minimum_filter1d(raw, width))
        nearest = np.minimum(np.arange(len(samples)) * fs / FS_HZ, len(raw) - 1).astype(int)
        start_s = recording.start_s + first / fs
        yield replace(recording, impedance=samples, fs=FS_HZ, start_s=start_s), clipped[nearest]


def _autocorrelation(rows: Floats) -> Floats:
    count = rows.shape[-1]
    power = np.abs(fft.rfft(rows - rows.mean(-1, keepdims=True), 2 * count)) ** 2
    products = fft.irfft(power)[..., :count]
    return products / np.maximum(products[..., :1], np.finfo(float).tiny)


def _compressing_seconds(stretch: Recording, clipped: Bools) -> Bools:
    """Mark each second with a fast rhythm that is larger than the breathing and is no pulse.

    In ohms, a pulse is told by its small size. With no unit, it is told by never pausing.
    """
    signal, width = stretch.impedance, _RHYTHM_WINDOW_S * _SECOND
    fast = _butterworth(signal, "bandpass", [BREATHING_BELOW_HZ, 8.0])
    slow = _butterworth(signal, "bandpass", [0.1, BREATHING_BELOW_HZ])

    def windows(values: Floats) -> Floats:
        return sliding_window_view(np.pad(values, width // 2, "reflect"), width)[:-1:_SECOND]

    swing = _peak_to_peak(fast, 1.5)
    size = np.median(windows(swing), axis=1)
    if stretch.unit == "ohm":
        min_size = MIN_COMPRESSION_OHM
    else:
        unclipped = swing[~maximum_filter1d(clipped, _SECOND)]
        min_size = 3 * float(np.percentile(unclipped, 2)) if len(unclipped) else np.inf
    compressing = (size > min_size) & (windows(fast).std(axis=1) > windows(slow).std(axis=1))
    compressing &= windows(clipped.astype(float)).mean(axis=1) < _MAX_CLIPPED_SHARE
    rhythm = _autocorrelation(windows(fast)[compressing])[:, _LAGS]
    compressing[compressing] = rhythm.max(axis=1, initial=0) > 0.6
    return compressing


def _cut_compressions(stretch: Recording, compressing: Bools) -> Iterator[Artefact]:
    """Yield each long series of compressions, as whole cycles without the breathing."""
    for first, last in runs(compressing) * _SECOND:
        if last - first < MIN_SERIES_S * _SECOND:
            continue
        fast = _butterworth(stretch.impedance[first:last], "highpass", BREATHING_BELOW_HZ, order=8)
        hz = FS_HZ / (_LAGS.start + np.argmax(_autocorrelation(fast)[_LAGS]))
        fundamental = _butterworth(fast, "bandpass", [0.75 * hz, 1.3 * hz], order=2)
        troughs = find_peaks(-fundamental)[0][2:-2]
        if len(troughs) < 10 or 60 * FS_HZ / np.diff(troughs).mean() > RATE_PER_MIN[1]:
            continue
        samples = fast[troughs[0] : troughs[-1] + 1]
        size = np.ptp(np.percentile(samples, [5, 95]))
        # The resting level is that of the troughs, which gives compressions back their mean.
        samples = (samples - np.median(fast[troughs])) / size
        start_s = stretch.start_s + (first + troughs[0]) / FS_HZ
        yield Artefact(stretch.name, start_s, samples, (troughs - troughs[0]).astype(float))


def _could_be_breathing(samples: Floats) -> bool:
    """Whether a large excursion is smooth, and rises like a sigh or repeats like panting."""
    smooth = _butterworth(np.pad(samples, _SECOND), "lowpass", 1.2)[_SECOND:-_SECOND]
    if np.std(samples - smooth) > 0.3 * np.std(samples):
        return False
    rises = find_peaks(smooth, prominence=0.4 * np.ptp(smooth))[0]
    gaps = np.diff(rises)
    rhythmic = len(gaps) >= 2 and gaps.std() < 0.3 * gaps.mean()
    return bool(rhythmic or smooth.max() > -2 * smooth.min())


def _cut_movements(stretch: Recording, clipped: Bools, compressing: Bools) -> Iterator[Artefact]:
    """Yield each sudden, large excursion that is clear of compressions and is no breath."""
    signal = _butterworth(stretch.impedance, "highpass", 0.02, order=2)
    slow_swing, fast_swing = _peak_to_peak(signal, 5.0), _peak_to_peak(signal, 1.5)
    if clipped.all():
        return
    usual_swing = np.median(slow_swing[~clipped])
    moving = binary_closing(fast_swing > 1.5 * usual_swing, np.ones(_SECOND))
    around = 20 * _SECOND
    for first, last in runs(moving):
        before, after = slow_swing[max(first - around, 0) : first], slow_swing[last : last + around]
        if (
            not MOVEMENT_S[0] <= (last - first) / FS_HZ <= MOVEMENT_S[1]
            or min(len(before), len(after)) < 3 * _SECOND
            or compressing[max(first // _SECOND - 3, 0) : last // _SECOND + 3].any()
            or clipped[first:last].mean() > 2 * _MAX_CLIPPED_SHARE
        ):
            continue
        samples = signal[first:last] - np.linspace(signal[first], signal[last - 1], last - first)
        samples = samples * tukey(len(samples), min(1.0, 0.6 * FS_HZ / len(samples)))
        breathing = max(usual_swing, np.median(before), np.median(after))
        if np.ptp(samples) > MOVEMENT_OVER_BREATH * breathing and not _could_be_breathing(samples):
            yield Artefact(stretch.name, stretch.start_s + first / FS_HZ, samples / np.ptp(samples))
