"""A detector's results on the real CPR recordings, under other devices, and with no breaths.

    .venv/bin/python scripts/measure_detector.py [FILE.onnx|shipped|shipped-unet]

It also scores half of the BIDMC patients, slowed and under large compressions. Only a detector from
`train_shipped.py --held-out` has not seen them.

VDNET_DATA names the folder of real recordings. Nothing here is fitted.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import yaml
from shipped_data import DATA, HALF_OF_BIDMC, split_bidmc
from training_cases import change_speed

import vdnet
from vdnet.dataset import Case
from vdnet.frontend.filters import resample, zero_phase
from vdnet.harness.cases.analyser import rule_peaks
from vdnet.harness.scoring.matching import match_events
from vdnet.harness.scoring.metrics import COUNTS, count, scores
from vdnet.models.lowpass import Lowpass
from vdnet.recording import Floats, Recording, Reference, inside, runs
from vdnet.runtime.storage import as_json_types

ZOLL = "zoll/arrest-excerpt.json.bz2"
LIFEPAK = "lifepak/LP15_Continuous_Waveform.xml.gz"
APNOEA_S = np.array([6985.0, 7245.0])
PISTON_S = (7290.0, 8260.0)
SAME_BREATH_S = 0.25
COMPRESSIONS_S = {ZOLL: (440, 625), "icu/a145l.hea": (130, 228)}
"""Real manual compressions that no shipped detector was trained on."""


@cache
def recording(name: str) -> Recording:
    return vdnet.read(DATA / name)


def detect(detector: vdnet.Detector, signal: Recording) -> vdnet.Detection:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vdnet.VdnetWarning)
        return detector.detect(signal)


def zoll(detector: vdnet.Detector) -> dict[str, Any]:
    """Scores inside the spans of each kind of compression, and inside all."""
    spans, marks = (pd.read_csv(DATA / "zoll" / f"{name}.csv") for name in ("spans", "reference"))
    reference = Reference(marks["expiration_s"].to_numpy(), marks["inspiration_s"].to_numpy())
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
        "ventilations_in_970_s_at_10_per_min": inside(peak_s, np.array(PISTON_S)).sum(),
        "live_minutes": len(rates),
        "live_minutes_within_1_of_10": sum(r is not None and abs(r - 10) <= 1 for r in rates),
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


def false_per_5_min(detector: vdnet.Detector, minutes: int = 60) -> dict[str, float]:
    return {
        name: round(len(detect(detector, Recording(samples, 125))) * 5 / minutes, 2)
        for name, samples in breathless(minutes)
    }


def _spread(samples: Floats) -> float:
    return float(np.ptp(np.percentile(samples, [5, 95])))


def under_compressions(case: Case, donor: str, size: float) -> Case:
    """A case with real compressions added, above 0.9 Hz only, `size` times as large as itself."""
    source, signal = recording(donor), case.recording
    first, last = (round((s - source.start_s) * source.fs) for s in COMPRESSIONS_S[donor])
    swing = resample(source.impedance[first:last], source.fs, signal.fs)
    swing = zero_phase(swing, "highpass", 0.9, signal.fs)
    swing = np.pad(swing, (0, len(signal.impedance) - len(swing)), mode="reflect")
    added = size * _spread(signal.impedance) / _spread(swing) * swing
    return replace(case, recording=replace(signal, impedance=signal.impedance + added))


def mean_f1(detector: vdnet.Detector, cases: list[Case]) -> dict[str, float]:
    """The mean of the patients' F1, for the detector and for `lowpass`."""
    rows = []
    for case in cases:
        (baseline,) = rule_peaks(Lowpass(), case.recording)
        found = {"f1": detect(detector, case.recording).peak_s, "lowpass_f1": baseline}
        rows += [(name, case.patient, *count(found[name], case.reference)) for name in found]
    counts = pd.DataFrame(rows, columns=["name", "patient", *COUNTS])
    return scores(counts, ["name", "patient"])["f1"].groupby("name").mean().round(3).to_dict()


def harder_bidmc(detector: vdnet.Detector) -> dict[str, dict[str, float]]:
    """The patients of `HALF_OF_BIDMC`: as recorded, played slower, and under compressions."""
    cases, rng = list(split_bidmc(HALF_OF_BIDMC)[1].cases()), np.random.default_rng(1)
    variants = {"as recorded": cases}
    for rate in (9, 6, 4, 3):
        variants[f"slowed to {rate}/min"] = [change_speed(rng, case, rate) for case in cases]
    for donor, size in product(COMPRESSIONS_S, (10, 30)):
        name = f"compressions of {donor}, {size} times a breath"
        variants[name] = [under_compressions(case, donor, size) for case in cases]
    return {name: mean_f1(detector, harder) for name, harder in variants.items()}


def main() -> None:
    detector = vdnet.load_detector(*sys.argv[1:2])
    results = measure_real(detector)
    results["changed_share"] = {n: changed_share(detector, recording(n)) for n in (ZOLL, LIFEPAK)}
    results["false_per_5_min_simulated"] = false_per_5_min(detector)
    results["half_of_bidmc"] = harder_bidmc(detector)
    print(
        yaml.safe_dump(as_json_types(results), sort_keys=False, default_flow_style=None, width=100)
    )


if __name__ == "__main__":
    main()
