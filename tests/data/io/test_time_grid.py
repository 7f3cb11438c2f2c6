import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vdnet.data.io.time_grid import fit_timing

ROWS = np.arange(30_000)


def jitter(size_s):
    return lambda t: t + np.random.default_rng(1).uniform(-size_s, size_s, len(t))


STAMPS = {
    "exact": lambda t: t,
    "since 1970": lambda t: t + 1.7e9,
    "milliseconds": lambda t: t.round(3),
    "hundredths": lambda t: t.round(2),
    "tenths": lambda t: t.round(1),
    "whole seconds": np.floor,
    "five digits": lambda t: np.array([float(f"{x:.5g}") for x in t + 900]),
    "float32": lambda t: (t + 5000).astype(np.float32).astype(float),
    "small jitter": jitter(0.0005),
    "jitter": jitter(0.003),
    "jitter past a step": jitter(0.008),
    "bursts": lambda t: np.floor(t * 5 + 1e-9) / 5 + (t * 5 + 1e-9) % 1 * 1e-4,
}


@pytest.mark.parametrize("fs", [61.038, 80, 125, 200, 250])
@pytest.mark.parametrize("form", STAMPS)
def test_imprecise_stamps_leave_the_samples_alone(form, fs):
    timing = fit_timing(STAMPS[form](ROWS / fs))
    assert timing.fs == pytest.approx(fs, rel=1e-3 if fs % 1 else 0)
    assert_array_equal(timing.places, ROWS)


@pytest.mark.parametrize("form", STAMPS)
def test_gaps_shift_no_later_time(form):
    rows = np.delete(ROWS, np.r_[5000:5625, 20_000:24_000])
    timing = fit_timing(STAMPS[form](rows / 125))
    assert timing.fs == 125
    assert_array_equal(timing.places, rows)


@pytest.mark.parametrize(
    "lost", [[15_000], [7, 8, 900], np.random.default_rng(0).choice(29_000, 900) + 1]
)
def test_single_lost_rows_are_found(lost):
    rows = np.delete(ROWS, lost)
    timing = fit_timing(rows / 125)
    assert timing.fs == 125
    assert_array_equal(timing.places, rows)


def test_a_repeated_row_takes_no_time():
    rows = np.sort(np.r_[ROWS, 100, 20_000])
    assert_array_equal(fit_timing(rows / 125).signal(rows * 1.0).samples, ROWS)


@pytest.mark.parametrize(
    "steps_s",
    [
        np.r_[np.full(9000, 0.008), np.full(9000, 0.01)],
        np.r_[np.full(9000, 0.004), np.full(5000, 0.008)],
        np.random.default_rng(0).uniform(0.002, 0.02, 20_000),
    ],
)
def test_uneven_sampling_keeps_every_sample_at_its_time(steps_s):
    time_s = np.cumsum(steps_s)
    signal = fit_timing(time_s).signal(time_s)
    known = ~np.isnan(signal.samples)
    grid_s = signal.start_s + np.arange(len(known)) / signal.fs
    assert (known[1:] | known[:-1]).all()
    assert_allclose(signal.samples[known], grid_s[known], atol=0.005)


@pytest.mark.parametrize(("tick_s", "duration_s"), [(1, 5), (60, 300)])
def test_a_few_ticks_of_a_coarse_clock_give_the_exact_rate(tick_s, duration_s):
    assert fit_timing((np.arange(duration_s * 125) / 125 + 0.4) // tick_s * tick_s).fs == 125
