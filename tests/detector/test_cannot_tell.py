"""When a minute reads 0, a rate, or "cannot tell", whatever detector made the decisions."""

import numpy as np
import pytest

import vdnet
from vdnet.detector.live import LiveReader
from vdnet.detector.rates import Findings
from vdnet.recording import Recording, Ventilations, no_spans

FS = 5
T = np.arange(180 * FS) / FS
HISS = 0.01 * np.random.default_rng(0).standard_normal(len(T))
FIRST_MINUTE_S = np.arange(3, 60, 6)


def bumps(peak_s, size=1.0, width_s=0.7):
    return size * np.exp(-(((T[:, None] - np.asarray(peak_s)) / width_s) ** 2)).sum(axis=1)


def findings(waveform, peak_s=(), *, unit="", size=1.0, probability=1.0, unusable_s=None):
    peak_s = np.asarray(peak_s, float)
    sizes, probability = np.full(len(peak_s), size), np.full(len(peak_s), probability)
    candidates = Ventilations(peak_s - 0.5, peak_s, peak_s + 0.5, sizes, probability)
    unusable_s = no_spans() if unusable_s is None else np.array(unusable_s, float)
    return Findings(candidates, probability >= 0.5, unusable_s, Recording(waveform, FS, unit=unit))


def rates(found):
    return [reading.rate_per_min for reading in found.read_minutes((0, 180))]


@pytest.mark.parametrize(("unit", "rate"), [("ohm", 0), ("", None)])
def test_with_no_breath_to_compare_only_ohms_can_show_apnoea(unit, rate):
    assert rates(findings(HISS, unit=unit)) == [rate] * 3


@pytest.mark.parametrize("gain", [1e-3, 1, 1e4])
def test_the_recordings_own_breaths_show_apnoea_at_any_gain(gain):
    found = findings(gain * (bumps(FIRST_MINUTE_S) + HISS), FIRST_MINUTE_S, size=gain)
    assert rates(found) == [10, 0, 0]
    assert not len(found.unclear_s((0, 180)))


@pytest.mark.parametrize("rate", [4, 8, 20, 46, 60])
def test_breaths_that_the_detector_missed_are_not_apnoea(rate):
    waveform = bumps(np.arange(1, 180, 60 / rate), width_s=min(0.7, 15 / rate)) + HISS
    found = findings(waveform, unit="ohm")
    assert rates(found) == [None] * 3
    assert found.unclear_s((0, 180)).tolist() == [[0, 180]]


def test_small_breaths_outrank_the_limit_in_ohms():
    waveform = bumps(np.arange(3, 180, 6), 0.2) + HISS
    assert rates(findings(waveform, FIRST_MINUTE_S, unit="ohm", size=0.2)) == [10, None, None]


def test_noise_spoils_its_own_minute_and_a_touch_or_drift_does_not():
    breathing = bumps(FIRST_MINUTE_S) + HISS
    noise = 30 * HISS * (T > 120)
    assert rates(findings(breathing + noise, FIRST_MINUTE_S)) == [10, 0, None]
    touch_and_drift = bumps([90], 5) + 0.5 * np.sin(2 * np.pi * T / 60)
    assert rates(findings(breathing + touch_and_drift, FIRST_MINUTE_S)) == [10, 0, 0]


def test_a_noisy_gap_is_unclear_even_where_its_minutes_have_rates():
    peak_s = np.r_[np.arange(3, 46, 6), np.arange(75, 180, 6)]
    found = findings(bumps(np.arange(3, 180, 6)) + HISS, peak_s)
    assert rates(found) == [8, 8, 10]
    assert found.unclear_s((0, 180)).tolist() == [[45.5, 74.5]]


def test_unusable_time_is_not_quiet():
    waveform = 30 * HISS * (T % 60 > 25)
    unusable_s = [[0, 25], [60, 85], [120, 145]]
    assert rates(findings(waveform, unit="ohm", unusable_s=unusable_s)) == [None] * 3


@pytest.mark.parametrize(("probability", "rate"), [(0.95, 10), (0.6, None)])
def test_a_detector_that_doubts_its_breaths_gives_no_rate(probability, rate):
    peak_s = np.arange(3, 180, 6)
    found = findings(bumps(peak_s) + HISS, peak_s, probability=probability)
    assert rates(found) == [rate] * 3
    assert (found.read_minute(60, 1.0).quality <= 0.25) == (rate is None)


@pytest.mark.parametrize(
    ("unit", "size", "rate"), [("ohm", 1, 60), ("ohm", 0.2, None), ("", 1, None)]
)
def test_only_size_in_ohms_tells_very_fast_breaths_from_a_pulse(unit, size, rate):
    peak_s = np.arange(0.5, 180)
    found = findings(bumps(peak_s, size, 0.25) + HISS, peak_s, unit=unit, size=size)
    assert rates(found) == [rate] * 3


def test_a_monitor_remembers_the_size_of_a_breath():
    reader, silent = LiveReader(), findings(HISS)
    assert reader.read(60, silent).rate_per_min is None
    reader.read(60, findings(bumps(FIRST_MINUTE_S) + HISS, FIRST_MINUTE_S))
    assert reader.read(120, silent).rate_per_min == 0


@pytest.mark.parametrize(
    ("hidden", "expected"),
    [("nothing", [3, 63, 123]), ("by a shock", [3, None, None]), ("by noise", [3, None, None])],
)
def test_the_time_since_a_breath_is_known_only_while_none_could_be_missed(hidden, expected):
    waveform = bumps(FIRST_MINUTE_S) + HISS * (1 + 50 * (hidden == "by noise") * (abs(T - 90) < 28))
    unusable_s = [[80, 83]] if hidden == "by a shock" else None
    found, reader = findings(waveform, FIRST_MINUTE_S, unusable_s=unusable_s), LiveReader()
    live = [reader.read(end_s, found) for end_s in range(60, 181, 15)]
    for readings in (found.read_minutes((0, 180)), live[::4]):
        assert [reading.since_breath_s for reading in readings] == expected
        assert readings[-1].rate_per_min == 0


def test_there_is_no_time_since_a_breath_before_the_first():
    assert findings(HISS, unit="ohm").read_minute(60, None).since_breath_s is None


@pytest.mark.parametrize(("unit", "rate"), [("ohm", 0), ("", None)])
def test_compressions_alone_in_hindsight_and_live(make_signal, unit, rate):
    signal = make_signal(120, breaths=0, compressions=3)
    hindsight = vdnet.detect(Recording(signal, 125, unit=unit)).rates()
    live = vdnet.RateMonitor(125, unit=unit).push(signal)
    assert [reading.rate_per_min for reading in hindsight + live] == [rate] * 7
