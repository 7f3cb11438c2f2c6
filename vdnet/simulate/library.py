"""Real movements and compressions, cut from unlabelled recordings by their signal alone.

A piece is later added to another patient, whose reference knows nothing of the donor's breaths.
So a movement must dwarf the donor's breathing, and compressions lose the band that it lies in.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import binary_closing, maximum_filter1d, minimum_filter1d
from scipy.signal import butter, find_peaks, sosfiltfilt
from scipy.signal.windows import tukey

from vdnet.errors import VdnetError, warn
from vdnet.io import read
from vdnet.io.reader import Reading
from vdnet.recording import Bools, Floats, Recording, runs
from vdnet.simulate.noise import FS_HZ

BREATHING_BELOW_HZ = 0.8
"""Strokes that alternate in depth, at half the rate of compressions, mostly lie above this."""
MOVEMENT_OVER_BREATH = 3.0
MOVEMENT_S = (1.0, 15.0)
RATE_PER_MIN = (75.0, 170.0)
MIN_SERIES_S = 12
MIN_COMPRESSION_OHM = 0.5
"""A pulse moves the impedance by a tenth or two."""
_SECOND = int(FS_HZ)
_MIN_STRETCH_S = 20
_RHYTHM_WINDOW_S = 6
_MAX_CLIPPED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class Artefact:
    """An artefact at `FS_HZ` that rests at 0, about 1 from trough to crest.

    Compressions have `edges`: the sample at which each cycle starts, and the last one ends.
    """

    recording: str
    start_s: float
    samples: Floats = field(repr=False)
    edges: Floats = field(default_factory=lambda: np.empty(0), repr=False)


@dataclass(frozen=True)
class ArtefactLibrary:
    """Perturbations simulate the kind of which it has no piece."""

    movements: tuple[Artefact, ...] = ()
    compressions: tuple[Artefact, ...] = ()

    @classmethod
    def cut(cls, recordings: Iterable[Recording]) -> ArtefactLibrary:
        movements: list[Artefact] = []
        compressions: list[Artefact] = []
        for recording in recordings:
            for stretch, clipped in _stretches(recording):
                pressed = _pressed_seconds(stretch, clipped)
                compressions += _compressions(stretch, pressed)
                movements += _movements(stretch, clipped, pressed)
        return cls(tuple(movements), tuple(compressions))

    @classmethod
    def read(cls, paths: Iterable[Path], how: Reading = Reading()) -> ArtefactLibrary:  # noqa: B008
        """Cut from files, one at a time. One that cannot be read is left out with a warning."""

        def recordings() -> Iterator[Recording]:
            for path in paths:
                try:
                    yield _read(path, how)
                except VdnetError as error:
                    warn(f"No artefacts were taken from {error}")

        return cls.cut(recordings())

    def __str__(self) -> str:
        seconds = sum(len(piece.samples) for piece in self.compressions) / FS_HZ
        donors = {piece.recording for piece in self.movements + self.compressions}
        return (
            f"{len(self.movements)} movements and {seconds:.0f} s of compressions "
            f"from {len(donors)} recordings"
        )


def _read(path: Path, how: Reading) -> Recording:
    """`how` is meant for the labelled recordings, and another device may not fit it."""
    with suppress(VdnetError):
        return read(path, fs=how.fs, channel=how.channel, invert=how.invert)
    return read(path)


def _filtered(signal: Floats, kind: str, hz: float | list[float], order: int = 4) -> Floats:
    return sosfiltfilt(butter(order, hz, kind, fs=FS_HZ, output="sos"), signal, padtype="even")


def _swing(signal: Floats, width_s: float) -> Floats:
    width = round(width_s * FS_HZ)
    return maximum_filter1d(signal, width) - minimum_filter1d(signal, width)


def _stretches(recording: Recording) -> Iterator[tuple[Recording, Bools]]:
    """Each long run of samples at `FS_HZ`, and where it stands still, as at a recorder's limit."""
    fs = recording.fs
    for first, last in runs(np.isfinite(recording.impedance)):
        raw = recording.impedance[first:last]
        if len(raw) < _MIN_STRETCH_S * fs or not np.ptp(raw):
            continue
        samples = soxr.resample(raw - np.median(raw), fs, FS_HZ)
        at_limit = np.minimum(raw - raw.min(), raw.max() - raw) < 0.005 * np.ptp(raw)
        width = max(3, round(fs))
        still = at_limit | (maximum_filter1d(raw, width) == minimum_filter1d(raw, width))
        nearest = np.minimum(np.arange(len(samples)) * fs / FS_HZ, len(raw) - 1).astype(int)
        start_s = recording.start_s + first / fs
        stretch = Recording(
            samples, FS_HZ, start_s=start_s, name=recording.name, unit=recording.unit
        )
        yield stretch, still[nearest]


def _autocorrelation(rows: Floats) -> Floats:
    count = rows.shape[-1]
    power = np.abs(fft.rfft(rows - rows.mean(-1, keepdims=True), 2 * count)) ** 2
    products = fft.irfft(power)[..., :count]
    return products / np.maximum(products[..., :1], np.finfo(float).tiny)


def _cycle_lags() -> slice:
    return slice(round(60 * FS_HZ / RATE_PER_MIN[1]), round(60 * FS_HZ / RATE_PER_MIN[0]) + 1)


def _pressed_seconds(stretch: Recording, clipped: Bools) -> Bools:
    """The seconds with a fast rhythm that is larger than the breathing and is no pulse.

    A pulse is small where ohms are known. Elsewhere it is told by never pausing.
    """
    signal, width = stretch.impedance, _RHYTHM_WINDOW_S * _SECOND
    fast = _filtered(signal, "bandpass", [BREATHING_BELOW_HZ, 8.0])
    slow = _filtered(signal, "bandpass", [0.1, BREATHING_BELOW_HZ])

    def windows(values: Floats) -> Floats:
        return sliding_window_view(np.pad(values, width // 2, "reflect"), width)[:-1:_SECOND]

    swing = _swing(fast, 1.5)
    size = np.median(windows(swing), axis=1)
    if stretch.unit == "ohm":
        least = MIN_COMPRESSION_OHM
    else:
        alive = swing[~maximum_filter1d(clipped, _SECOND)]
        least = 3 * float(np.percentile(alive, 2)) if len(alive) else np.inf
    pressed = (size > least) & (windows(fast).std(axis=1) > windows(slow).std(axis=1))
    pressed &= windows(clipped.astype(float)).mean(axis=1) < _MAX_CLIPPED_SHARE
    rhythm = _autocorrelation(windows(fast)[pressed])[:, _cycle_lags()]
    pressed[pressed] = rhythm.max(axis=1, initial=0) > 0.6
    return pressed


def _compressions(stretch: Recording, pressed: Bools) -> Iterator[Artefact]:
    for first, last in runs(pressed) * _SECOND:
        if last - first < MIN_SERIES_S * _SECOND:
            continue
        fast = _filtered(stretch.impedance[first:last], "highpass", BREATHING_BELOW_HZ, order=8)
        lags = _cycle_lags()
        hz = FS_HZ / (lags.start + np.argmax(_autocorrelation(fast)[lags]))
        troughs = find_peaks(-_filtered(fast, "bandpass", [0.75 * hz, 1.3 * hz], order=2))[0][2:-2]
        if len(troughs) < 10 or 60 * FS_HZ / np.diff(troughs).mean() > RATE_PER_MIN[1]:
            continue
        samples = fast[troughs[0] : troughs[-1] + 1]
        size = np.ptp(np.percentile(samples, [5, 95]))
        # The resting level is that of the troughs, which gives compressions back their mean.
        samples = (samples - np.median(fast[troughs])) / size
        start_s = stretch.start_s + (first + troughs[0]) / FS_HZ
        yield Artefact(stretch.name, start_s, samples, (troughs - troughs[0]).astype(float))


def _could_be_breathing(samples: Floats) -> bool:
    """Whether a large excursion is smooth, and is a rise as in a sigh or a rhythm as in panting."""
    smooth = _filtered(np.pad(samples, _SECOND), "lowpass", 1.2)[_SECOND:-_SECOND]
    if np.std(samples - smooth) > 0.3 * np.std(samples):
        return False
    rises = find_peaks(smooth, prominence=0.4 * np.ptp(smooth))[0]
    gaps = np.diff(rises)
    rhythmic = len(gaps) >= 2 and gaps.std() < 0.3 * gaps.mean()
    return bool(rhythmic or smooth.max() > -2 * smooth.min())


def _movements(stretch: Recording, clipped: Bools, pressed: Bools) -> Iterator[Artefact]:
    signal = _filtered(stretch.impedance, "highpass", 0.02, order=2)
    breath, sudden = _swing(signal, 5.0), _swing(signal, 1.5)
    if clipped.all():
        return
    usual = np.median(breath[~clipped])
    moving = binary_closing(sudden > 1.5 * usual, np.ones(_SECOND))
    around = 20 * _SECOND
    for first, last in runs(moving):
        before, after = breath[max(first - around, 0) : first], breath[last : last + around]
        if (
            not MOVEMENT_S[0] <= (last - first) / FS_HZ <= MOVEMENT_S[1]
            or min(len(before), len(after)) < 3 * _SECOND
            or pressed[max(first // _SECOND - 3, 0) : last // _SECOND + 3].any()
            or clipped[first:last].mean() > 2 * _MAX_CLIPPED_SHARE
        ):
            continue
        samples = signal[first:last] - np.linspace(signal[first], signal[last - 1], last - first)
        samples = samples * tukey(len(samples), min(1.0, 0.6 * FS_HZ / len(samples)))
        breathing = max(usual, np.median(before), np.median(after))
        if np.ptp(samples) > MOVEMENT_OVER_BREATH * breathing and not _could_be_breathing(samples):
            yield Artefact(stretch.name, stretch.start_s + first / FS_HZ, samples / np.ptp(samples))
