"""The two monitors: what they report, when, and from which samples."""

import tracemalloc
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

import vdnet
from vdnet.detector.detector import Detector
from vdnet.detector.live import live_breaths
from vdnet.detector.pipeline import Pipeline

FIXTURES = Path(__file__).parents[1] / "fixtures"


def readings(signal, chunk=None, fs=125, kind=vdnet.RateMonitor, **options):
    monitor = kind(fs, **options)
    starts = range(0, len(signal), chunk or len(signal))
    return [r for at in starts for r in monitor.push(signal[at : at + starts.step])]


def breaths(signal, chunk=None, fs=125, **options):
    return readings(signal, chunk, fs, vdnet.BreathMonitor, **options)


def test_a_reading_every_15_s_after_the_first_minute(make_signal):
    found = readings(make_signal(120, compressions=3))
    assert [r.time_s for r in found] == [60, 75, 90, 105, 120]
    assert [r.rate_per_min for r in found] == pytest.approx([10] * 5, abs=0.2)
    assert min(r.quality for r in found) > 0.8


@pytest.mark.parametrize("fs", [61.038, 125])
def test_chunk_size_does_not_matter(make_signal, fs):
    signal = make_signal(110, compressions=2, noise=0.2, fs=fs)
    whole = readings(signal, fs=fs)
    assert len(whole) == 4
    for chunk in (1, 7, 1875, 9000):
        assert readings(signal, chunk, fs) == whole


def test_later_samples_never_change_an_earlier_rate(make_signal):
    signal = make_signal(150, compressions=2, noise=0.2)
    changed = np.r_[signal[: 90 * 125], 50 * make_signal(60, breaths=0)]
    assert readings(changed)[:3] == readings(signal)[:3]
    assert readings(changed)[3:] != readings(signal)[3:]


@pytest.mark.parametrize(("after", "rate"), [("apnoea", 0), ("one breath", 1), ("pads off", None)])
def test_the_last_good_value_is_never_held(make_signal, after, rate):
    quiet = make_signal(30, breaths=0)
    later = {
        "apnoea": make_signal(66, breaths=0),
        "one breath": np.r_[quiet, make_signal(6), quiet],
        "pads off": np.zeros(66 * 125),
    }[after]
    assert readings(np.r_[make_signal(84), later])[-1].rate_per_min == rate


@pytest.mark.parametrize(("every_s", "times_s"), [(22.5, [60, 82.5, 105]), (70, [60, 130, 200])])
def test_the_step_is_the_users_and_a_long_one_forgets_no_breath(make_signal, every_s, times_s):
    found = readings(np.r_[make_signal(66), make_signal(140, breaths=0)], 999, every_s=every_s)[:3]
    assert [r.time_s for r in found] == pytest.approx(times_s)
    since_s = [3, times_s[1] - 63, times_s[2] - 63]
    assert [r.since_breath_s for r in found] == pytest.approx(since_s, abs=0.3)


@pytest.mark.parametrize("every_s", [0, -1, np.nan, np.inf, None, "15"])
def test_a_bad_step_is_refused(every_s):
    with pytest.raises(vdnet.VdnetError, match="step between readings"):
        vdnet.RateMonitor(125, every_s=every_s)


def test_30_to_2_reads_its_count_and_keeps_the_median(make_signal):
    t = np.arange(120 * 125) / 125 % 20
    signal = 0.75 * (t < 14.5) * (1 - np.cos(2 * np.pi * 110 / 60 * t)) + make_signal(
        120, breaths=0
    )
    signal += sum(np.exp(-0.5 * ((t - peak_s) / 0.45) ** 2) for peak_s in (15.7, 18.1))
    for reading in readings(signal) + vdnet.detect(signal, fs=125).rates():
        assert reading.rate_per_min == pytest.approx(6, abs=1)
    assert readings(signal)[0].median_rate_per_min == pytest.approx(25, abs=2)


def test_a_monitor_reads_its_unit(make_signal):
    milliohms = 1000 * make_signal(60, breaths=0)
    assert readings(milliohms, model="shipped", unit="mΩ")[0].rate_per_min == 0
    assert readings(milliohms, model="shipped", unit="Ω")[0].rate_per_min is None


@pytest.mark.parametrize("model", ["shipped", "shipped-unet"])
def test_each_breath_is_reported_once_and_soon_whatever_the_chunks(make_signal, model):
    signal = make_signal(42, compressions=2, fs=61.038)
    found = breaths(signal, fs=61.038, model=model, start_s=100)
    assert [b.peak_s for b in found] == pytest.approx(103 + 6 * np.arange(7), abs=0.4)
    assert np.median([b.reported_s - b.peak_s for b in found]) <= 2
    for chunk in (1, 700):
        assert breaths(signal, chunk, 61.038, model=model, start_s=100) == found


def test_cutting_a_recording_short_changes_no_reported_breath(make_signal):
    signal = make_signal(40, compressions=3, noise=0.3)
    found = breaths(signal)
    assert len(found) >= 5
    for end_s in (found[2].reported_s - 0.1, found[2].reported_s, 29.3):
        expected = [b for b in found if b.reported_s <= end_s]
        assert breaths(signal[: int(np.ceil(end_s * 125))]) == expected


def test_live_breaths_are_the_monitors(make_signal):
    signal = make_signal(20)
    rows = live_breaths(None, vdnet.Recording(signal, 125, start_s=7))
    assert list(map(tuple, rows)) == [astuple(b) for b in breaths(signal, 50, start_s=7)] != []


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_of_detector_runs_live(make_signal, version):
    model, signal = FIXTURES / f"format-{version}/detector.onnx", make_signal(42)
    whole_s = vdnet.detect(signal, model, fs=125).peak_s
    live_s = [b.peak_s for b in breaths(signal, model=model) if b.peak_s > 6]
    assert live_s == pytest.approx(whole_s[whole_s > 6], abs=0.4) and len(live_s) >= 5


@pytest.mark.parametrize(("interval_s", "jitter_s"), [(0.8, 0.1), (10, 0.6)])
def test_no_fast_breath_is_lost_and_no_wandering_peak_counts_twice(interval_s, jitter_s):
    rng, true_s = np.random.default_rng(0), np.arange(2, 56, interval_s)

    def predict(inputs):
        peak_s = true_s + rng.uniform(-jitter_s, jitter_s, len(true_s))
        return np.c_[peak_s, np.ones(len(peak_s))][peak_s < len(inputs["impedance"]) / inputs["fs"]]

    model = Detector(Pipeline(vdnet.load_detector("shipped-unet")._pipeline.header, predict))
    found = breaths(rng.normal(size=60 * 25), fs=25, model=model)
    assert [b.peak_s for b in found] == pytest.approx(true_s, abs=jitter_s)


@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0])
def test_a_gap_has_no_breaths_and_keeps_the_clock(make_signal, value):
    signal = make_signal(60)
    signal[24 * 125 : 42 * 125] = value
    assert [b.peak_s for b in breaths(signal)] == pytest.approx([3, 9, 15, 21, 45, 51, 57], abs=0.4)


def test_memory_is_constant(make_signal):
    monitor, minute = vdnet.RateMonitor(125), make_signal(60)
    tracemalloc.start()
    sizes = []
    for _ in range(16):
        monitor.push(minute)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[6] < 4 * minute.nbytes
