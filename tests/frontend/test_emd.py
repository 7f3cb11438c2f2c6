import numpy as np
import pytest

from vdnet import Recording
from vdnet.frontend import emd as emd
from vdnet.frontend.emd import find_fluctuations, pass_dynamic_threshold


def test_two_tones_are_separated_across_block_seams():
    time_s = np.arange(0, 200, 1 / emd.FS_HZ)
    fast, slow = np.sin(2 * np.pi * 1.7 * time_s), 0.6 * np.sin(2 * np.pi * 0.2 * time_s)
    compression, ventilation = emd.decompose(Recording(90 + fast + slow, emd.FS_HZ))
    assert np.abs(compression - fast)[100:-100].max() < 0.05
    assert np.abs(ventilation - slow)[100:-100].max() < 0.05


def test_no_block_grows_with_the_recording(monkeypatch):
    lengths = []
    monkeypatch.setattr(emd, "_fast_modes", lambda block: lengths.append(len(block)) or block)
    emd.decompose(Recording(np.sin(np.arange(3600 * 25)), 25))
    assert max(lengths) <= (emd.BLOCK_S + 2 * emd.OVERLAP_S) * emd.FS_HZ


def test_fluctuations_run_from_trough_to_trough():
    found = find_fluctuations(np.array([0.0, 2, 5, 1, 3, 2.5]), 2, 10)
    assert found.start_s.tolist() == [10, 11.5]
    assert found.peak_s == pytest.approx([11 - 1 / 28, 12.15])
    assert (found.rise.tolist(), found.fall.tolist()) == ([5, 2], [4, 0.5])


@pytest.mark.parametrize(
    ("peak_s", "amplitude", "expected"),
    [
        ([0, 2, 4], [1, 0.4, 1], [1, 0, 1]),
        ([0, 0.5, 2], [1, 1, 1], [1, 0, 1]),
        ([0, 2, 4, 6], [0.6, 0.45, 0.35, 0.3], [1, 1, 1, 1]),
        ([0, 2, 20], [50, 1, 1], [1, 0, 1]),
    ],
    ids=["too small", "refractory", "follows the size", "recovers from an artefact"],
)
def test_dynamic_threshold(peak_s, amplitude, expected):
    peak_s, amplitude = np.array(peak_s, float), np.array(amplitude, float)
    usual = np.ones(len(peak_s))
    accepted = pass_dynamic_threshold(peak_s, amplitude, amplitude, usual, 0.5, 3, 1.0, 10.0)
    assert accepted.tolist() == expected
