"""The features of a 1 s window, from which the forest tells whether it holds compressions.

First come the pause paper's 18 (its section 3.1), by name, because its text and its Table 1 number
them differently. The others describe what surrounds the window, and stand in for the ohms that the
paper had. One second of a pulse looks like one second of compressions once its size is unknown. But
compressions are about the strongest lasting rhythm of a recording, stand far above its quiet
moments, start and stop at once, and are seldom much smaller than its breaths.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d, uniform_filter1d
from scipy.special import entr

from vdnet.recording import Bools, Floats, Ints

FS_HZ = 50
"""Also the number of samples in a window."""
PAPER_FEATURES = (
    "autocorrelation_lac",
    "autocorrelation_peak_variance",
    "power_1_to_3_hz",
    "peak_frequency",
    "amplitude",
    "slope",
    "skewness",
    "kurtosis",
    "conditional_entropy",
    "permutation_entropy",
    "cross_correlation_lac",
    "cross_correlation_peak_variance",
    "high_band_lac",
    "high_band_slope",
    "high_band_peak_frequency",
    "high_band_conditional_entropy",
    "relative_amplitude",
    "relative_slope",
)
CONTEXT_FEATURES = (
    "size_to_neighbours",
    "size_to_strongest",
    "size_to_quiet",
    "size_to_slow_waves",
    "rhythm_to_strongest",
    "rhythm_to_quiet",
    "rhythm_to_slow_waves",
    "regularity",
    "lasting_regularity",
    "edge_to_size",
    "swell",
)
"""A "size" is the window's own, and a "rhythm" the median size of the windows around it."""
FEATURES = (*PAPER_FEATURES, *CONTEXT_FEATURES)

PREVIOUS_WINDOWS = 3
_FFT_SIZE = 128
_HZ = fft.rfftfreq(_FFT_SIZE, 1 / FS_HZ)
_LEVELS = 6
_LONGEST_PATTERN = 3
_TINY = 1e-12

FRAME_S = 5
"""A frame is this many seconds of signal around a window."""
PERIODS_S = (0.3, 1.2)
"""The shortest and the longest cycle that is looked for."""
_NEAR_BEST = 0.8
"""Two cycles match as well as one, so the shortest period that comes this near the best wins."""
_BLUR_GAIN = 0.04
"""What blurring adds to the likeness of any rhythm, an uneven pulse too."""
_CHUNK = 2048
_TINY_ENERGY = 1e-300
_WHITE_NOISE_DIFFERENCE = 5.64
"""The median absolute fourth difference of white noise with an RMS of 1."""

# The lengths of moving windows. There is one value a second, so they are also counts.
_NEIGHBOURS_S = 9
_NEARBY_S = 41
_QUIET_S = 601
_LASTING_S = 15
_EDGE_S = 121
_SWELL_S = 4


def _correlation(first: Floats, second: Floats) -> Floats:
    """Correlate row by row, from the most negative lag to the most positive."""
    product = fft.rfft(first, _FFT_SIZE) * fft.rfft(second, _FFT_SIZE).conj()
    return np.roll(fft.irfft(product), FS_HZ - 1, axis=1)[:, : 2 * FS_HZ - 1] / FS_HZ


def _lac(correlation: Floats) -> Floats:
    """Give the paper's LAC: the logarithm of the sum of absolute correlations."""
    return np.log(np.abs(correlation).sum(axis=1) + _TINY)


def _peak_variance(correlation: Floats) -> Floats:
    """Give the variance of the heights of each row's local maxima."""
    middle = correlation[:, 1:-1]
    peaks = (middle > correlation[:, :-2]) & (middle >= correlation[:, 2:])
    count = np.maximum(peaks.sum(axis=1, keepdims=True), 1)
    mean = (middle * peaks).sum(axis=1, keepdims=True) / count
    return (np.square(middle - mean) * peaks / count).sum(axis=1)


def _power(windows: Floats) -> Floats:
    return np.square(np.abs(fft.rfft(windows * np.hamming(FS_HZ), _FFT_SIZE)))


def _pattern_shares(codes: Ints, kinds: int) -> Floats:
    """Give, for each row, the share that each of the codes 0 to `kinds` - 1 has in it."""
    cells = codes + kinds * np.arange(len(codes))[:, None]
    counts = np.bincount(cells.reshape(-1), minlength=kinds * len(codes))
    return counts.reshape(-1, kinds) / codes.shape[1]


def corrected_conditional_entropy(windows: Floats) -> Floats:
    """Give the least conditional entropy over pattern lengths. Patterns seen once add to it."""
    low, span = windows.min(axis=1, keepdims=True), np.ptp(windows, axis=1, keepdims=True)
    levels = np.minimum(_LEVELS * (windows - low) / (span + _TINY), _LEVELS - 1).astype(int)
    codes = levels
    least = shorter = single = entr(_pattern_shares(levels, _LEVELS)).sum(axis=1)
    for length in range(2, _LONGEST_PATTERN + 1):
        codes = codes[:, :-1] * _LEVELS + levels[:, length - 1 :]
        shares = _pattern_shares(codes, _LEVELS**length)
        entropy = entr(shares).sum(axis=1)
        seen_once = (shares * (shares < 1.5 / codes.shape[1])).sum(axis=1)
        least, shorter = np.minimum(least, entropy - shorter + seen_once * single), entropy
    return least


def permutation_entropy(windows: Floats) -> Floats:
    """Give the entropy of the order of three successive samples, from 0 to 1."""
    a, b, c = windows[:, :-2], windows[:, 1:-1], windows[:, 2:]
    return entr(_pattern_shares(4 * (a < b) + 2 * (b < c) + (a < c), 8)).sum(axis=1) / np.log(6)


def _slope(windows: Floats) -> Floats:
    return np.abs(np.diff(windows)).sum(axis=1)


def _to_previous(values: Floats) -> Floats:
    """Give the relative change from the mean of the windows before."""
    padded = np.pad(values, (PREVIOUS_WINDOWS, 0), mode="edge")[:-1]
    before = np.convolve(padded, np.ones(PREVIOUS_WINDOWS) / PREVIOUS_WINDOWS, "valid")
    return (values - before) / (before + _TINY)


def paper_features(band: Floats, high_band: Floats, scale: Floats) -> Floats:
    """Compute a row of `PAPER_FEATURES` for each of some successive windows.

    `band` and `high_band` hold a window a row, of the paper's signals s1 and s2.
    Amplitudes are in units of each window's `scale`, where the paper has ohms.
    """
    before = np.vstack([band[:1], band[:-1]]) / scale[:, None]
    band, high_band = band / scale[:, None], high_band / scale[:, None]
    auto, cross = _correlation(band, band), _correlation(band, before)
    power = _power(band)
    amplitude = np.median([part.std(axis=1) for part in np.array_split(band, 3, axis=1)], axis=0)
    slope = _slope(band)
    standard = (band - band.mean(axis=1, keepdims=True)) / (band.std(axis=1, keepdims=True) + _TINY)
    square = standard * standard
    return np.column_stack(
        [
            _lac(auto),
            _peak_variance(auto),
            power[:, (_HZ >= 1) & (_HZ <= 3)].sum(axis=1) / (power.sum(axis=1) + _TINY),
            _HZ[power.argmax(axis=1)],
            amplitude,
            slope,
            (square * standard).mean(axis=1),
            (square * square).mean(axis=1),
            corrected_conditional_entropy(band),
            permutation_entropy(band),
            _lac(cross),
            _peak_variance(cross),
            _lac(_correlation(high_band, high_band)),
            _slope(high_band),
            _HZ[_power(high_band).argmax(axis=1)],
            corrected_conditional_entropy(high_band),
            _to_previous(amplitude * scale / scale.max()),
            _to_previous(slope * scale / scale.max()),
        ]
    )


class Rhythm(NamedTuple):
    """The rhythm around each window. Sizes are in the recording's unit.

    Attributes:
        rate_per_min: How often its cycle repeats.
        likeness: The correlation of one cycle with the next.
        swing: The size of a cycle, from trough to crest.
        slow: The range of all that is slower than the rhythm, such as breaths.
        noise: The RMS of the noise on it.
    """

    rate_per_min: Floats
    likeness: Floats
    swing: Floats
    slow: Floats
    noise: Floats


def _likeness(frames: Floats, most_lag: int) -> Floats:
    """Give, for each lag, the correlation of the two parts of a frame that lie that far apart."""
    count = frames.shape[1]
    size = fft.next_fast_len(count + most_lag, real=True)
    product = fft.irfft(np.abs(fft.rfft(frames, size)) ** 2, size)[:, : most_lag + 1]
    energy = np.pad(np.cumsum(frames * frames, axis=1), ((0, 0), (1, 0)))
    lags = np.arange(most_lag + 1)
    both = energy[:, count - lags] * (energy[:, -1:] - energy[:, lags])
    return product / np.sqrt(both + _TINY_ENERGY)


def _mean_over(frames: Floats, width: Ints) -> Floats:
    """Take a moving mean with a width for each frame."""
    count, total = frames.shape[1], np.pad(np.cumsum(frames, axis=1), ((0, 0), (1, 0)))
    first = np.clip(np.arange(count) - width // 2, 0, count - width)
    sums = np.take_along_axis(total, first + width, 1) - np.take_along_axis(total, first, 1)
    return sums / width


def _find_period(band: Floats, shortest: int, longest: int) -> tuple[Ints, Bools]:
    """Give each frame's period in samples, and whether it has any."""
    match = _likeness(band, longest + 1)[:, shortest - 1 :]
    is_peak = (match[:, 1:-1] >= match[:, :-2]) & (match[:, 1:-1] > match[:, 2:])
    match = np.where(is_peak, match[:, 1:-1], 0)
    period = shortest + (match >= _NEAR_BEST * match.max(axis=1, keepdims=True)).argmax(axis=1)
    return period, np.asarray(is_peak.any(axis=1))


def _measure(frames: Floats, band: Floats) -> Floats:
    """Give a row of `Rhythm` for each frame."""
    shortest, longest = (round(period_s * FS_HZ) for period_s in PERIODS_S)
    period, is_periodic = _find_period(band, shortest, longest)
    # The mean over one period holds nothing of the rhythm, whatever the shape of its cycle.
    count, width = frames.shape[1], period[:, None]
    slow = _mean_over(frames, width)
    fast = frames - slow
    # Blurred, narrow spikes match each other although hands keep no exact time.
    sharp, blurred = (_likeness(each, longest) for each in (fast, _mean_over(fast, width // 3)))
    likeness = np.take_along_axis(np.maximum(sharp, blurred - _BLUR_GAIN), width, 1)[:, 0]
    likeness = np.where(is_periodic, likeness, 0.0)
    # Medians, so that neither one jolt nor the sharp corners of a cycle count.
    seconds = fast[:, : count // FS_HZ * FS_HZ].reshape(len(fast), -1, FS_HZ)
    swing = np.median(np.ptp(seconds, axis=2), axis=1)
    noise = np.median(np.abs(np.diff(frames, 4)), axis=1) / _WHITE_NOISE_DIFFERENCE
    return np.c_[60 * FS_HZ / period, likeness, swing, np.ptp(slow, 1), noise]


def measure_rhythm(signal: Floats, band: Floats, first_samples: Ints) -> Floats:
    """Give a row of `Rhythm` for each window of a stretch. `band` is `signal` less breaths."""
    count = min(FRAME_S * FS_HZ, len(signal))
    starts = np.clip(first_samples + (FS_HZ - count) // 2, 0, len(signal) - count)
    rows = []
    for chunk in np.array_split(starts[:, None], len(starts) // _CHUNK + 1):
        frames = chunk + np.arange(count)
        rows.append(_measure(signal[frames], band[frames]))
    return np.vstack(rows)


def regularity(band: Floats, first_samples: Ints) -> Floats:
    """Measure how well the 2 s around each window match the signal a cycle earlier or later."""
    lags = range(round(PERIODS_S[0] * FS_HZ), round(PERIODS_S[1] * FS_HZ) + 1)
    padded = np.pad(band, 2 * FS_HZ)
    starts = first_samples + 2 * FS_HZ - FS_HZ // 2

    def sums(values: Floats, at: Ints) -> Floats:
        return values[at + 2 * FS_HZ] - values[at]

    energy = np.r_[0, np.cumsum(padded * padded)]
    best = np.zeros(len(starts))
    for lag in lags:
        product = np.r_[0, np.cumsum(padded[lag:] * padded[:-lag])]
        for at in (starts, starts - lag):
            both = sums(energy, at) + sums(energy, at + lag) + _TINY * energy[-1]
            best = np.maximum(best, 2 * sums(product, at) / (both + _TINY_ENERGY))
    return best


def nearby_size(size: Floats) -> Floats:
    """Give the largest lasting size near each window: the unit of the amplitude features."""
    return maximum_filter1d(median_filter(size, 5, mode="mirror"), _NEARBY_S)


def _edges(size: Floats) -> Floats:
    """Measure the jump in size, beyond a doubling, where a lasting rhythm starts or stops."""
    lasting = np.pad(minimum_filter1d(size, 5), 3, mode="edge")
    beside = np.pad(size, 1, mode="edge")
    return np.maximum(lasting[6:] - 2 * beside[:-2], lasting[:-6] - 2 * beside[2:]).clip(0)


def _swell(size: Floats) -> Floats:
    """Measure how much the size usually changes in a few seconds."""
    level = np.pad(np.log(median_filter(size, 3, mode="mirror")), _SWELL_S // 2, mode="edge")
    return median_filter(np.abs(level[_SWELL_S:] - level[:-_SWELL_S]), _NEARBY_S, mode="mirror")


def context_features(size: Floats, slow_size: Floats, regular: Floats) -> Floats:
    """Compute a row of `CONTEXT_FEATURES` for each usable window of a whole recording.

    `size` is a window's RMS in the band of compressions, and `slow_size` in that of breaths.
    """
    rhythm = median_filter(size, _NEIGHBOURS_S, mode="mirror")
    neighbours = maximum_filter1d(median_filter(size, 3, mode="mirror"), _NEIGHBOURS_S)
    strongest = median_filter(size * np.maximum(regular, 0.1) ** 2, _LASTING_S, mode="mirror").max()
    quiet = minimum_filter1d(maximum_filter1d(size, 2), _QUIET_S)
    slow = median_filter(uniform_filter1d(slow_size, 7), _NEARBY_S, mode="mirror")
    return np.column_stack(
        [
            *(size / unit for unit in (neighbours, strongest, quiet, slow)),
            *(rhythm / unit for unit in (strongest, quiet, slow)),
            regular,
            median_filter(regular, _NEIGHBOURS_S, mode="mirror"),
            maximum_filter1d(_edges(size), _EDGE_S) / size,
            _swell(size),
        ]
    )
