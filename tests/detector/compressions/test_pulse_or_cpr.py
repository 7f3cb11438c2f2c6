"""Rhythms with no pause nearby."""

import numpy as np
import onnx
import pytest

import vdnet
from vdnet.detector.compressions.crests import place_compressions
from vdnet.detector.compressions.detectors import PauseModel, compression_detector
from vdnet.detector.compressions.windows import cut_windows
from vdnet.frontend.faults import find_faults
from vdnet.resources import shipped_folder

SHAPES = {
    "sinusoid": lambda phase: np.sin(np.pi * phase) ** 2,
    "spike": lambda phase: np.exp(-(((phase - 0.5) / 0.08) ** 2)),
    "notched": lambda phase: sum(np.exp(-(((phase - at) / 0.1) ** 2)) for at in (0.35, 0.65)),
    "split": lambda phase: sum(np.exp(-(((phase - at) / 0.1) ** 2)) for at in (0.29, 0.71)),
}


@pytest.fixture(scope="module")
def find():
    forest = compression_detector("forest")
    return lambda recording: forest(find_faults(recording))


def clip(seconds, swing, unit, shape="sinusoid", rate=105, breath=0.6, breaths_per_min=10):
    time_s = np.arange(0, seconds, 0.01)
    ohm = swing * SHAPES[shape](time_s * rate / 60 % 1)
    ohm += breath * np.sin(np.pi * time_s * breaths_per_min / 60) ** 6
    return vdnet.Recording(
        ohm + np.random.default_rng(0).normal(80, 0.01, len(ohm)), 100, unit=unit
    )


@pytest.mark.parametrize("unit", ["ohm", ""])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("seconds", "rate"), [(5, 80), (5, 130), (30, 105)])
def test_plain_compressions_of_any_shape(find, seconds, rate, shape, unit):
    found = find(clip(seconds, 1.5, unit, shape, rate))
    assert len(found.times_s) == pytest.approx(seconds * rate / 60, abs=1.5)
    assert len(found.presumed_s) == (unit == "")


@pytest.mark.parametrize("seconds", [5, 60])
def test_ohms_settle_a_rhythm_that_stands_alone(find, seconds):
    pulse, between, cpr = (find(clip(seconds, swing, "ohm", breath=0)) for swing in (0.15, 0.45, 1))
    assert len(pulse.times_s) == len(pulse.uncertain_s) == 0
    assert len(between.times_s) or len(between.uncertain_s)
    assert len(cpr.times_s) > seconds


def test_a_pulse_in_milliohms_that_are_declared_as_ohms_is_no_compressions(find):
    pulse = clip(60, 0.15, "ohm")
    assert not len(find(vdnet.Recording(1000 * pulse.impedance, 100, unit="ohm")).times_s)


def test_without_ohms_a_middling_rhythm_is_left_open():
    with pytest.warns(vdnet.VdnetWarning, match="Cannot tell a pulse from compressions"):
        summary = vdnet.review(clip(40, 0.12, "", breath=0)).summary()
    assert (summary["compressions"], summary["compression_fraction"]) == (0, None)
    assert summary["compressions_uncertain_s"] == pytest.approx(40, abs=1)


@pytest.mark.parametrize("unit", ["ohm", ""])
@pytest.mark.parametrize("breaths_per_min", [12, 35, 45, 58])
def test_large_breaths_with_a_pulse_are_no_compressions(find, breaths_per_min, unit):
    assert not len(find(clip(60, 0.15, unit, breath=2, breaths_per_min=breaths_per_min)).times_s)


def test_a_model_from_before_the_size_rule_keeps_its_compressions(tmp_path):
    model = onnx.load(shipped_folder("checkpoints") / "pauses.onnx")
    entries = {e.key: e.value for e in model.metadata_props if e.key != "vdnet.size_rule"}
    onnx.helper.set_model_props(model, entries)
    onnx.save(model, tmp_path / "old.onnx")
    faults = find_faults(clip(30, 1.0, "ohm", breath=1.5))
    windows = cut_windows(faults)
    released_s = place_compressions(windows, PauseModel().predict(windows.features))
    assert np.array_equal(
        compression_detector("forest", tmp_path / "old.onnx")(faults)[0], released_s
    )
    assert len(compression_detector("forest")(faults).times_s) > len(released_s)


@pytest.mark.parametrize(("name", "start_s", "rate"), [("v146s", 170, 89), ("a145l", 125, 127)])
def test_real_clips_of_five_seconds(find, real_data, name, start_s, rate):
    whole = vdnet.read(real_data / "icu" / f"{name}.hea")
    for first in 250 * (start_s + 20 * np.arange(5)):
        found = find(vdnet.Recording(whole.impedance[first : first + 1250], 250))
        assert len(found.times_s) >= rate * 5 / 120
