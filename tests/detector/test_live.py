import tracemalloc

import numpy as np
import pytest

import vdnet


def readings(signal, chunk=None, fs=125):
    monitor = vdnet.RateMonitor(fs)
    starts = range(0, len(signal), chunk or len(signal))
    return [r for at in starts for r in monitor.push(signal[at : at + starts.step])]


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


def test_memory_is_constant(make_signal):
    monitor, minute = vdnet.RateMonitor(125), make_signal(60)
    tracemalloc.start()
    sizes = []
    for _ in range(40):
        monitor.push(minute)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[15] < 4 * minute.nbytes
