"""The pause paper's 18 features of a 1 s window (its section 3.1), by name.

Its text and its Table 1 number them differently.
"""

import numpy as np
from scipy import fft
from scipy.special import entr

from vdnet.recording import Floats, Ints

FS_HZ = 50
"""Also the number of samples in a window."""
NAMES = (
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
PREVIOUS_WINDOWS = 3
_FFT_SIZE = 128
_HZ = fft.rfftfreq(_FFT_SIZE, 1 / FS_HZ)
_LEVELS = 6
_LONGEST_PATTERN = 3
_TINY = 1e-12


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


def window_features(band: Floats, high_band: Floats, scale: Floats) -> Floats:
    """Compute a row of `NAMES` for each of some successive windows.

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
