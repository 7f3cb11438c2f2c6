import base64
from dataclasses import replace

import numpy as np
import pytest
import soxr

from vdnet import Recording, Reference
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.harness.cases.fingerprints import (
    Fingerprint,
    Patterns,
    fingerprint_entries,
    fingerprint_of,
    in_record,
    may_have_seen,
    recognise,
    same_recordings,
    to_record,
)
from vdnet.tools.stress.overlay import with_compressions

NO_BREATHS = Reference(np.empty(0))
COHORT = simulated_cohort("paper", 3, 0)


@pytest.fixture(scope="module")
def cases():
    return list(COHORT.cases())


@pytest.fixture(scope="module")
def fingerprints(cases):
    return [fingerprint_of(case.recording, case.reference) for case in cases]


@pytest.mark.parametrize(
    "change",
    [
        lambda r: replace(r, impedance=7 - 1e3 * r.impedance, start_s=500, name="other"),
        lambda r: replace(r, impedance=r.impedance.round(3)),
        lambda r: replace(r, impedance=r.impedance[1237 : len(r.impedance) * 2 // 3]),
        lambda r: Recording(soxr.resample(r.impedance - r.impedance.mean(), r.fs, 125), 125),
    ],
    ids=["gain and clock", "rounded", "excerpt", "resampled"],
)
def test_a_copy_is_known_and_no_other_recording_is(cases, fingerprints, change):
    copy = fingerprint_of(change(cases[0].recording), NO_BREATHS)
    assert same_recordings([*fingerprints, copy]) == [(0, len(fingerprints))]
    assert in_record(to_record(fingerprints[:1]), [copy, *fingerprints[1:]]) == [True] + [
        False
    ] * len(fingerprints[1:])


def test_added_compressions_leave_the_breaths_to_go_by(fingerprints):
    case = next(with_compressions(COHORT, 1).cases())
    assert in_record(to_record(fingerprints), [fingerprint_of(case.recording, case.reference)]) == [
        True
    ]


def test_steady_rhythms_are_not_taken_for_one_patient(make_signal):
    even, rng = Reference(3 + 6 * np.arange(50.0)), np.random.default_rng(0)
    signals = [
        make_signal(300, compressions=2, noise=0) + rng.normal(0, 0.01, 37_500) for _ in "abc"
    ]
    assert not same_recordings([fingerprint_of(Recording(signal, 125), even) for signal in signals])


def test_a_short_recording_is_known_as_an_exact_copy(make_signal):
    short = make_signal(20)
    assert same_recordings(
        [fingerprint_of(Recording(x, 125), NO_BREATHS) for x in (short, -2 * short)]
    )


def test_the_record_of_2500_recordings_is_small_and_can_be_continued(fingerprints):
    rng = np.random.default_rng(0)
    patterns = [Patterns(rng.integers(2**48, size=40), rng.random(40)) for _ in range(2501)]
    many = [Fingerprint(number, *patterns[number : number + 2]) for number in range(2500)]
    record = to_record(many)
    assert len(record) < 200_000 and not any(in_record(record, fingerprints))
    assert all(in_record(to_record(fingerprints, record), many + fingerprints))


def test_a_full_start_takes_no_room_from_new_recordings(fingerprints):
    full = base64.urlsafe_b64encode(np.random.default_rng(0).bytes(6 * 30_000)).decode()
    assert len(to_record(fingerprints, full)) == len(full) + len(to_record(fingerprints))


def test_a_long_recording_gets_hashes_all_along():
    hashes = np.random.default_rng(0).integers(2**48, size=6000)
    none = Patterns(hashes[:0], np.empty(0))
    record = to_record([Fingerprint(0, Patterns(hashes, np.ones(6000)), none)])
    parts = [Fingerprint(1, Patterns(part, np.ones(20)), none) for part in hashes.reshape(-1, 20)]
    assert all(in_record(record, parts))


@pytest.mark.parametrize("record", [{}, {"training_marks": "cut"}, {"training_marks": None}])
def test_a_start_that_does_not_say_what_it_saw_leaves_its_descendants_unsure(fingerprints, record):
    start = {"data": {"credit": "A registry."}, **record}
    child = {"started_from": start, **fingerprint_entries(fingerprints[:1], start)}
    grandchild = {"started_from": child, **fingerprint_entries(fingerprints[1:2], child)}
    assert recognise(grandchild, fingerprints[:3]) == [True, True, False]
    assert recognise(grandchild, fingerprints[2:]) is None
    assert not any(
        recognise(
            fingerprint_entries(fingerprints[1:2], fingerprint_entries(fingerprints[:1])),
            fingerprints[2:],
        )
    )
    assert may_have_seen(grandchild, {"credit": "A registry."})
    assert not may_have_seen(grandchild, {"credit": "Another."})
