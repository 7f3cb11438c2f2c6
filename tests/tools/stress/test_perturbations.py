from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import find_peaks, periodogram

from vdnet import Recording, Reference, VdnetError, VdnetWarning
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.simulate.library import ArtefactLibrary
from vdnet.data.simulate.retiming import breath_size, low_pass
from vdnet.dataset import Case
from vdnet.tools.stress.perturbations import PERTURBATIONS, parse_severities, perturb

FS = 125
TIME_S = np.arange(240 * FS) / FS


@pytest.fixture(scope="module")
def case(make_signal):
    peak_s = 1000 + np.arange(3.0, 240, 6)
    recording = Recording(make_signal(240, breaths=2), FS, start_s=1000)
    return Case("p", recording, Reference(peak_s, peak_s - 1.2))


def harder(case, library=None, **severities):
    kinds = {kind.replace("_", "-"): value for kind, value in severities.items()}
    return perturb(np.random.default_rng(0), case, kinds, library)


def added(case, library=None, **severities):
    return harder(case, library, **severities).recording.impedance - case.recording.impedance


def power(signal, low_hz, high_hz):
    hz, density = periodogram(signal, FS, "hann")
    return density[(hz > low_hz) & (hz < high_hz)].sum() * hz[1]


@pytest.mark.parametrize("kind", PERTURBATIONS)
def test_each_kind_repeats_ignores_the_unit_and_leaves_its_input_alone(kind, case):
    known, before = PERTURBATIONS[kind], case.recording.impedance.copy()
    scaled = replace(case, recording=replace(case.recording, impedance=1000 * before))
    one, other = (
        known.apply(np.random.default_rng(1), each, known.severities[-1], None).recording.impedance
        for each in (case, scaled)
    )
    np.testing.assert_allclose(1000 * one, other, rtol=1e-6)
    np.testing.assert_array_equal(case.recording.impedance, before)
    assert not np.array_equal(one, before)
    assert known.caption


@pytest.mark.parametrize(("fs", "seconds", "breaths"), [(5, 60, 9), (61.038, 3, 0), (500, 20, 3)])
def test_all_kinds_together_on_odd_recordings(fs, seconds, breaths, make_signal):
    impedance = make_signal(seconds, fs=fs)
    impedance[5:8] = np.nan
    odd = Case("p", Recording(impedance, fs), Reference(3.0 + 6 * np.arange(breaths)))
    severities = {kind: known.severities[-1] for kind, known in PERTURBATIONS.items()}
    result = perturb(np.random.default_rng(0), odd, severities)
    assert np.isfinite(result.recording.impedance).any() and len(result.reference) == breaths


def test_sizes_are_multiples_of_the_undisturbed_breaths(case):
    size = breath_size(case)
    assert size == pytest.approx(2, rel=0.12)
    assert added(case, noise=0.5).std() == pytest.approx(0.5 * size, rel=0.05)
    assert np.ptp(added(case, movement=20)[: 60 * FS]) == pytest.approx(20 * size, rel=0.1)
    swing = np.ptp(np.percentile(added(case, compression_size=30), [5, 95]))
    assert swing == pytest.approx(30 * size, rel=0.4)
    beside = added(case, compression_size=30, noise=0.5) - added(case, compression_size=30)
    assert beside.std() == pytest.approx(0.5 * size, rel=0.05)


def test_compressions_have_their_rate_and_uneven_ones_half_of_it_too(case):
    marks_s = harder(case, compression_rate=150).compressions_s
    assert 60 / np.median(np.diff(marks_s)) == pytest.approx(150, rel=0.05) and marks_s[0] > 1000
    even, uneven = (added(case, compression_rate=120, compression_unevenness=u) for u in (0, 0.4))
    assert power(uneven, 0.85, 1.15) > 10 * power(even, 0.85, 1.15)


@pytest.mark.parametrize("rate", [4, 30, 60])
def test_the_reference_follows_the_retimed_breaths(rate, case):
    result = harder(case, breathing_rate=rate)
    recording, marks = result.recording, result.reference
    assert 60 / np.median(np.diff(marks.peak_s)) == pytest.approx(rate)
    peaks = find_peaks(low_pass(recording, 4.0), prominence=0.8)[0]
    np.testing.assert_allclose(recording.start_s + peaks / FS, marks.peak_s, atol=0.15)
    rise_s = marks.peak_s - marks.inspiration_s
    assert rise_s.min() > 0.2 and rise_s.max() < 1.51


def test_retiming_keeps_compressions_intervals_and_unscored_time(case, make_signal):
    recording = replace(case.recording, impedance=make_signal(240, compressions=3, rate=120))
    reference = replace(case.reference, unscored_s=np.array([[1123.0, 1135.0]]))
    late = Case("p", recording, reference, start_s=1111, end_s=1171)
    result = harder(late, breathing_rate=20)
    assert (result.start_s, result.end_s) == pytest.approx((1111, 1141), abs=0.05)
    np.testing.assert_allclose(result.reference.unscored_s, [[1117, 1123]], atol=0.05)
    assert power(result.recording.impedance, 1.9, 2.1) > 0.9 * power(recording.impedance, 1.9, 2.1)


def test_the_recorders_faults(case):
    assert np.isnan(added(case, lost_samples=0.25)).mean() == pytest.approx(0.25)
    swings = np.ptp(harder(case, gain_steps=10).recording.impedance.reshape(-1, 6 * FS), axis=1)
    assert np.percentile(swings, [10, 90]) == pytest.approx([0.2, 2], rel=0.15)


@pytest.mark.parametrize(
    "text", ["nois", "noise=", "noise=a", "noise=nan", "noise=-1", "lost-samples=1", "gain-steps=0"]
)
def test_bad_severities_are_refused(text):
    with pytest.raises(VdnetError, match=r"Did you mean|for example"):
        parse_severities(text)


def bump(at_s, width_s):
    return np.exp(-(((TIME_S - at_s) / width_s) ** 2))


def test_the_library_takes_artefacts_and_leaves_breathing(case, make_signal):
    strokes = 4 * np.sin(np.pi * 1.8 * TIME_S) ** 2 * ((TIME_S > 150) & (TIME_S < 200))
    movement, sigh = -8 * bump(42, 0.7), 5 * bump(99, 0.8)
    library = ArtefactLibrary.cut([Recording(make_signal(240) + strokes + movement + sigh, FS)])
    (moved,), (pressed,) = library.movements, library.compressions
    assert 39 < moved.start_s < 42 and 149 < pressed.start_s < 156
    replayed = added(case, library, compression_rate=90)[5 * FS : 15 * FS]
    assert power(replayed, 0.15, 0.8) < 0.01 * power(replayed, 1.3, 1.7)


@pytest.mark.parametrize("unit", ["", "ohm"])
def test_a_pulse_in_apnoea_is_not_taken_for_compressions(unit, make_signal):
    signal = make_signal(240, breaths=TIME_S < 100, compressions=0.2)
    assert ArtefactLibrary.cut([Recording(signal, FS, unit=unit)]) == ArtefactLibrary()


def test_real_compressions_are_found_and_fast_breathing_is_not(real_data):
    with pytest.warns(VdnetWarning, match="a608s"):
        names = ("v146s", "a654s", "a822s", "a608s")
        library = ArtefactLibrary.read(real_data / f"icu/{name}.hea" for name in names)
    assert {piece.recording for piece in library.compressions} == {"v146s.hea"}
    longest = max(library.compressions, key=lambda piece: len(piece.samples))
    assert 150 < longest.start_s < 160
    assert 3000 / np.diff(longest.edges).mean() == pytest.approx(89, abs=2)


def test_onto_writes_perturbed_cases_and_never_over_its_input(cli, cohort, tmp_path):
    out, words = tmp_path / "d", ("--perturb", "breathing-rate=40", "--perturb", "movement")
    assert cli("simulate", "--onto", cohort, "--patients", 1, *words, "--out", out).status == 0
    dataset = open_dataset(out)
    first = next(dataset.cases())
    assert dataset.simulated and first.groups["breathing-rate"] == "40"
    assert 60 / np.median(np.diff(first.reference.peak_s)) == pytest.approx(40, rel=0.02)
    listed = tmp_path / "list.csv"
    listed.write_text((out / "dataset.csv").read_text().replace(",000", ",d/000"))
    again = cli("simulate", "--onto", listed, "--out", out, "--overwrite")
    assert again.status == 2 and "is an input" in again.err
    assert "Add --onto" in cli("simulate", *words, "--out", tmp_path / "e").err
