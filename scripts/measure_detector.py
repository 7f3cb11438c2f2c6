"""The gate for a new detector: score it beside the one that it would replace, and `lowpass`.

    .venv/bin/python scripts/measure_detector.py NEW.onnx shipped-unet
    .venv/bin/python scripts/measure_detector.py --luck SEED1.onnx SEED2.onnx SEED3.onnx

The first form exits with 1 if the new detector loses more on any held-back set than the luck of
training explains. The second measures that luck, from trainings that differ only in their seed
(`train_shipped.py --short --seed N`), and stores it in `training_luck.csv`. Run it again when a set
is added or changed.

VDNET_DATA names the folder of real recordings. Nothing here is fitted.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from hard_cases import quiet_leads, spread
from shipped_data import DATA, HELD_BACK_BIDMC, icu_files, split_bidmc
from training_cases import change_speed

import vdnet
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.library import BREATHING_BELOW_HZ, ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ
from vdnet.dataset import Case
from vdnet.frontend.filters import resample, zero_phase
from vdnet.harness.cases.analyser import rule_peaks
from vdnet.harness.cases.fingerprints import fingerprint_of, recognise
from vdnet.harness.scoring.matching import match, match_events
from vdnet.harness.scoring.metrics import COUNTS, count, scores
from vdnet.models.lowpass import Lowpass
from vdnet.recording import Floats, Recording, Reference, inside, runs
from vdnet.runtime.storage import as_json_types, write_text
from vdnet.tools.stress.perturbations import perturb

ZOLL = "zoll/arrest-excerpt.json.bz2"
LIFEPAK = "lifepak/LP15_Continuous_Waveform.xml.gz"
APNOEA_S = np.array([6985.0, 7245.0])
PISTON_S = (7290.0, 8260.0)
VENTILATED_S = (1000.0, 1600.0)
QUIET_S = np.array([8500.0, 9900.0])
SAME_BREATH_S = 0.25
COMPRESSIONS = {
    "ZOLL's hands": (ZOLL, 440, 625),
    "ZOLL's band": (ZOLL, 2210, 2450),
    "LIFEPAK's piston": (LIFEPAK, 7300, 7540),
    "icu/a145l's hands": ("icu/a145l.hea", 130, 286),
}
"""Real compressions that no shipped detector was trained on, with their spans in seconds."""
SEED = 11
"""No detector was trained on this seed's patients."""
SIMULATED_PATIENTS = 60
LUCK_FILE = Path(__file__).with_name("training_luck.csv")
LUCK_DEVIATIONS = 2.5
"""A loss may be this many standard deviations of the difference between two trainings."""
LEAST_LUCK_F1, LEAST_LUCK_BREATHS = 0.01, 2
"""Smaller losses always pass, because a few trainings can agree by chance."""
MOST_LUCK_F1, MOST_LUCK_BREATHS = 0.05, 5
"""Larger losses never pass, because short trainings differ more than full ones do. Where the old
detector has more false breaths than this, they may at most double."""


@cache
def recording(name: str) -> Recording:
    return vdnet.read(DATA / name)


def detect(detector: vdnet.Detector, signal: Recording) -> vdnet.Detection:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vdnet.VdnetWarning)
        return detector.detect(signal)


def _zoll_reference() -> tuple[pd.DataFrame, Reference]:
    spans, marks = (pd.read_csv(DATA / "zoll" / f"{name}.csv") for name in ("spans", "reference"))
    return spans, Reference(marks["expiration_s"].to_numpy(), marks["inspiration_s"].to_numpy())


def zoll(detector: vdnet.Detector) -> dict[str, Any]:
    """Scores inside the spans of each kind of compression, and inside all."""
    spans, reference = _zoll_reference()
    found = detect(detector, recording(ZOLL))
    (baseline,) = rule_peaks(Lowpass(), recording(ZOLL))

    def within(part: pd.DataFrame) -> dict[str, float]:
        spans_s = part[["start_s", "end_s"]].to_numpy(float)
        truth = reference.select(inside(reference.peak_s, spans_s))
        offered, (tp, fp, fn), (hits, *errors) = (
            count(peak_s[inside(peak_s, spans_s)], truth)
            for peak_s in (found.candidates.peak_s, found.peak_s, baseline)
        )
        return {
            "breaths": len(truth),
            "candidate_se": round(offered[0] / len(truth), 3),
            "false_breaths": fp,
            "missed": fn,
            "f1": round(2 * tp / (2 * tp + fp + fn), 3),
            "lowpass_f1": round(2 * hits / (2 * hits + sum(errors)), 3),
        }

    return {kind: within(part) for kind, part in [*spans.groupby("compressions"), ("all", spans)]}


def lifepak(detector: vdnet.Detector) -> dict[str, Any]:
    """An arrest with no ventilation, then a piston with a ventilator at 10/min."""
    signal = recording(LIFEPAK)
    peak_s = detect(detector, signal).peak_s
    live = vdnet.RateMonitor(signal.fs, detector, start_s=signal.start_s).push(signal.impedance)
    rates = [r.rate_per_min for r in live if PISTON_S[0] + 60 <= r.time_s <= PISTON_S[1]]
    return {
        "ventilations_in_260_s_of_apnoea": inside(peak_s, APNOEA_S).sum(),
        "ventilations_in_1400_quiet_s": inside(peak_s, QUIET_S).sum(),
        "ventilations_in_970_s_at_10_per_min": inside(peak_s, np.array(PISTON_S)).sum(),
        "live_minutes": len(rates),
        "live_minutes_within_1_of_10": sum(r is not None and abs(r - 10) <= 1 for r in rates),
        "live_minutes_within_2_of_10": sum(r is not None and abs(r - 10) <= 2 for r in rates),
    }


def measure_real(detector: vdnet.Detector) -> dict[str, Any]:
    return as_json_types({"zoll": zoll(detector), "lifepak": lifepak(detector)})


def resampled(signal: Recording, fs: float) -> Recording:
    """Each stretch between gaps at a new rate."""
    samples = np.full(int(signal.duration_s * fs) + 2, np.nan)
    for first, last in runs(np.isfinite(signal.impedance)):
        part, at = signal.impedance[first:last], round(first / signal.fs * fs)
        if len(part) > signal.fs:
            part = resample(part, signal.fs, fs) + part.mean()
            samples[at : at + len(part)] = part
    return replace(signal, impedance=samples, fs=fs)


def changed_share(detector: vdnet.Detector, signal: Recording) -> dict[str, float]:
    """The ventilations that come or go under another gain, offset or rate, over all of them."""
    variants = {f"x{g:g}": replace(signal, impedance=g * signal.impedance) for g in (0.1, 10, 1000)}
    variants["+100"] = replace(signal, impedance=signal.impedance + 100)
    variants |= {f"{fs:g} Hz": resampled(signal, fs) for fs in (61.038, 200, 500)}
    before, shares = detect(detector, signal).peak_s, {}
    for name, variant in variants.items():
        after = detect(detector, variant).peak_s
        kept = (
            match_events(after, before, before - SAME_BREATH_S, before + SAME_BREATH_S) >= 0
        ).sum()
        shares[name] = round((len(before) + len(after) - 2 * kept) / len(before), 4)
    return shares


def breathless(minutes: int, fs: int = 125) -> Iterator[tuple[str, Floats]]:
    """Noise, compressions and both, from formulas that the simulator does not use."""
    rng, t = np.random.default_rng(1), np.arange(minutes * 60 * fs) / fs
    hz = np.maximum(np.fft.rfftfreq(len(t), 1 / fs), 0.01)
    noises = {}
    for name, slope in (("white", 0), ("pink", 1), ("brown", 2)):
        noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(len(t))) / hz ** (slope / 2), len(t))
        noises[f"{name} noise"] = noise / noise.std()
    pushes = {
        "102/min": np.maximum(0, np.sin(2 * np.pi * 1.7 * t)) ** 2,
        "drifting rate": np.sin(np.pi * (1.9 * t + 2 * np.sin(t / 9))) ** 2,
        "30:2": np.sin(np.pi * np.minimum(t % 21 * 1.8, 30)) ** 4,
    }
    yield from (noises | pushes).items()
    for (rhythm, push), (colour, noise) in product(pushes.items(), noises.items()):
        yield f"{rhythm} + {colour}", push + 0.05 * noise


def cut(name: str, start_s: float, end_s: float) -> Recording:
    """A span of a real recording, on a clock that starts at 0."""
    whole = recording(name)
    first, last = (round((time_s - whole.start_s) * whole.fs) for time_s in (start_s, end_s))
    return Recording(whole.impedance[first:last], whole.fs, unit=whole.unit)


def _with_added(case: Case, samples: Floats, fs: float, size: float) -> Case:
    """Add samples, mirrored as often as it takes, at `size` times the spread of the case's own."""
    signal = case.recording
    added = resample(samples, fs, signal.fs)[: len(signal.impedance)]
    added = np.pad(added, (0, len(signal.impedance) - len(added)), mode="reflect")
    added *= size * spread(signal.impedance) / spread(added)
    return replace(case, recording=replace(signal, impedance=signal.impedance + added))


@cache
def held_back_patients() -> list[Case]:
    return list(split_bidmc(HELD_BACK_BIDMC)[1].cases())


def played_at(rate_per_min: float) -> list[Case]:
    rng = np.random.default_rng(SEED)
    return [change_speed(rng, case, rate_per_min) for case in held_back_patients()]


def fast_pig() -> list[Case]:
    """The ventilated pig, played at 50 a minute. Its marks are `lowpass`'s at its own speed."""
    signal = cut(LIFEPAK, *VENTILATED_S)
    (peak_s,) = rule_peaks(Lowpass(), signal)
    return [change_speed(np.random.default_rng(SEED), Case("pig", signal, Reference(peak_s)), 50)]


def under_compressions(donor: str, size: float = 30) -> list[Case]:
    """Add real compressions, with their own timing, above the band of the donor's breaths."""
    source = cut(*COMPRESSIONS[donor])
    swing = zero_phase(source.impedance, "highpass", BREATHING_BELOW_HZ, source.fs)
    return [_with_added(case, swing, source.fs, size) for case in held_back_patients()]


@cache
def swelling_and_fading() -> list[Case]:
    """Breathing that swells and stops in cycles of 30 to 75 s, beside a real lead's noise.

    Breaths of under half the full depth are not scored. The noise has some weak breathing of its
    own, which counts as false, so no detector can reach an F1 of 1.
    """
    leads, cases = quiet_leads(icu_files(training=False)), []
    for number, case in enumerate(held_back_patients()):
        signal = case.recording
        time_s = np.arange(len(signal.impedance)) / signal.fs
        depth = np.clip(np.sin(2 * np.pi * time_s / (30 + 5 * number)) + 0.5, 0, 1)
        faded = replace(signal, impedance=depth * (signal.impedance - signal.impedance.mean()))
        unscored_s = runs((depth > 0) & (depth < 0.5)) / signal.fs
        reference = Reference(case.reference.peak_s, None, unscored_s)
        reference = reference.select(np.interp(reference.peak_s, time_s, depth) > 0)
        noise = np.concatenate(leads[number :: len(held_back_patients())])
        cases.append(_with_added(Case(case.patient, faded, reference), noise, FS_HZ, 0.6))
    return cases


def stressed(kind: str, severity: float) -> list[Case]:
    rng, library = np.random.default_rng(SEED), _held_back_artefacts()
    return [perturb(rng, case, {kind: severity}, library) for case in held_back_patients()]


@cache
def _held_back_artefacts() -> ArtefactLibrary:
    return ArtefactLibrary.read(icu_files(training=False))


def scored_only(name: str, reference: Reference, spans_s: Floats) -> list[Case]:
    """A whole real recording, of which only some spans are scored."""
    unscored_s = np.r_[-np.inf, np.ravel(spans_s), np.inf].reshape(-1, 2)
    return [Case(name, recording(name), replace(reference, unscored_s=unscored_s))]


def zoll_arrest() -> list[Case]:
    spans, reference = _zoll_reference()
    return scored_only(ZOLL, reference, spans[["start_s", "end_s"]].to_numpy(float))


def simulated(cohort: str, *, breathing: bool) -> list[Case]:
    cases = simulated_cohort(cohort, SIMULATED_PATIENTS, SEED).cases()
    return [case for case in cases if bool(len(case.reference)) == breathing]


NO_BREATHS = Reference(np.empty(0))
BREATHING_SETS: dict[str, Callable[[], list[Case]]] = {
    "ZOLL arrest": zoll_arrest,
    "LIFEPAK ventilator at 50/min": fast_pig,
    "BIDMC as recorded": held_back_patients,
    **{f"BIDMC at {rate}/min": partial(played_at, rate) for rate in (4, 7, 50)},
    "BIDMC swelling and fading": swelling_and_fading,
    **{f"BIDMC under {donor}": partial(under_compressions, donor) for donor in COMPRESSIONS},
    "BIDMC under compressions with pauses": partial(stressed, "compression-size", 10),
    "BIDMC with movements": partial(stressed, "movement", 10),
    "BIDMC with noise": partial(stressed, "noise", 0.5),
    "simulated mixed": partial(simulated, "mixed", breathing=True),
    "simulated varied": partial(simulated, "varied", breathing=True),
}
"""These are scored by the mean of the patients' F1."""
BREATHLESS_SETS: dict[str, Callable[[], list[Case]]] = {
    "LIFEPAK apnoea": partial(scored_only, LIFEPAK, NO_BREATHS, APNOEA_S),
    "LIFEPAK quiet stretch": partial(scored_only, LIFEPAK, NO_BREATHS, QUIET_S),
    "simulated apnoea": partial(simulated, "apnoea", breathing=False),
    "simulated formulas": lambda: [
        Case(name, Recording(samples, 125), NO_BREATHS) for name, samples in breathless(20)
    ],
}
"""These are scored by the number of false breaths."""


def score(detector: vdnet.Detector | None, cases: list[Case]) -> float:
    """The mean F1, or the false breaths if there are no true ones. None stands for `lowpass`."""
    rows = []
    for case in cases:
        signal, reference = case.recording, case.reference
        if detector:
            peak_s = detect(detector, signal).peak_s
        else:  # A rule gives no list of peaks for a signal that is unusable throughout.
            peak_s = np.concatenate([np.empty(0), *rule_peaks(Lowpass(), signal)])
        # A detection is scored if the breath that it matches is, or else if its own time is.
        breath = match(peak_s, reference)
        at_s = np.where(breath >= 0, np.r_[reference.peak_s, np.nan][breath], peak_s)
        truth = reference.select(~inside(reference.peak_s, reference.unscored_s))
        rows.append((case.patient, *count(peak_s[~inside(at_s, reference.unscored_s)], truth)))
    counts = pd.DataFrame(rows, columns=["patient", *COUNTS])
    if not any(len(case.reference) for case in cases):
        return float(counts["fp"].sum())
    return float(scores(counts, ["patient"])["f1"].mean())


def score_all(detectors: Mapping[str, vdnet.Detector | None]) -> pd.DataFrame:
    """A row for each held-back set, and a column for each detector."""
    rows = {}
    for name, make in (BREATHING_SETS | BREATHLESS_SETS).items():
        cases = make()
        rows[name] = {column: score(detector, cases) for column, detector in detectors.items()}
    return pd.DataFrame(rows).T.rename_axis("set")


def judge(table: pd.DataFrame, luck: pd.Series) -> pd.DataFrame:
    """Add to the scores `new` and `old` the loss that is `allowed`, and whether each set `passes`.

    `luck` is each set's standard deviation between trainings. A set that lacks one fails.
    """
    counts_errors = table.index.isin(list(BREATHLESS_SETS))
    loss = np.where(counts_errors, 1, -1) * (table["new"] - table["old"])
    least = np.where(counts_errors, LEAST_LUCK_BREATHS, LEAST_LUCK_F1)
    most = np.where(counts_errors, np.maximum(table["old"], MOST_LUCK_BREATHS), MOST_LUCK_F1)
    allowed = (LUCK_DEVIATIONS * np.sqrt(2) * luck.reindex(table.index)).clip(least, most)
    return table.assign(allowed=allowed, passes=loss <= allowed)


def passes_gate(new: vdnet.Detector, old: vdnet.Detector) -> bool:
    """Print the two detectors' scores, and say whether the new one may replace the old."""
    luck = pd.read_csv(LUCK_FILE, index_col="set")["deviation"]
    table = judge(score_all({"new": new, "old": old, "lowpass": None}), luck)
    print("F1, or false breaths in the sets that have no breath:")
    print(table.round(3).to_string())
    bidmc = [fingerprint_of(case.recording, case.reference) for case in held_back_patients()]
    for name, detector in (("new", new), ("old", old)):
        if seen := sum(recognise(detector.provenance, bidmc) or ()):
            print(f"The {name} detector trained on {seen} of the {len(bidmc)} BIDMC patients.")
    failed = table.index[~table["passes"]]
    print(f"FAILED on: {', '.join(failed)}" if len(failed) else "Passed.")
    return not len(failed)


def store_luck(trainings: list[vdnet.Detector]) -> None:
    models = {detector.provenance["model"] for detector in trainings}
    if len(models) > 1 or len({detector.provenance["seed"] for detector in trainings}) < 3:
        sys.exit("--luck takes three or more trainings of one model, each with its own seed.")
    table = score_all({str(number): each for number, each in enumerate(trainings)})
    print(table.round(3).to_string())
    write_text(LUCK_FILE, table.std(axis=1).round(4).rename("deviation").to_csv())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("files", nargs="+", metavar="DETECTOR")
    parser.add_argument("--luck", action="store_true", help="measure the luck of training")
    arguments = parser.parse_args()
    detectors = [vdnet.load_detector(name) for name in arguments.files]
    if arguments.luck:
        store_luck(detectors)
    elif len(detectors) != 2:
        parser.error("give the new detector, and then the one that it would replace")
    elif not passes_gate(*detectors):
        sys.exit(1)


if __name__ == "__main__":
    main()
