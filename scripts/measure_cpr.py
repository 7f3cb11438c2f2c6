"""Regenerate the figures of docs/review-figures.md and docs/datasets.md.

    python scripts/measure_cpr.py [real] [clips] [capnogram] [simulated] [emd-thresholds]

The first three read the recordings in the folder that VDNET_DATA names (default: ../shared/data).
"""

import bz2
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import vdnet
from vdnet.data.references.capnogram import RULES
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.detector.compressions.detectors import (
    DETECTORS,
    Thresholds,
    compression_detector,
    compression_fluctuations,
    pick_compressions,
)
from vdnet.detector.compressions.pauses import find_pauses
from vdnet.frontend.faults import find_faults
from vdnet.harness.scoring.matching import match
from vdnet.recording import Floats, covered_s, inside, no_spans
from vdnet.tools.pause_training.scores import Tally, count_matches, rate_scores
from vdnet.tools.review.rates import compression_intervals

DATA = Path(os.environ.get("VDNET_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
ZOLL = DATA / "zoll" / "arrest-excerpt.json.bz2"
LIFEPAK = DATA / "lifepak" / "LP15_Continuous_Waveform.xml.gz"
TRAINING_SEED, HELD_OUT_SEED = 0, 2024


def between(times_s: Floats, start_s: float, end_s: float) -> Floats:
    return times_s[(times_s >= start_s) & (times_s < end_s)]


def accelerometer_ms(node: Any) -> Iterator[float]:
    if isinstance(node, dict) and "CprCompression" in node:
        yield node["CprCompression"]["TimeStamp"]
    elif isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from accelerometer_ms(child)


def se_ppv(counts: Floats) -> str:
    found, true, right, reported = counts
    return (
        f"Se {found / true:.4f} ({found:.0f}/{true:.0f}), "
        f"PPV {right / max(reported, 1):.4f} ({right:.0f}/{reported:.0f})"
    )


def zoll() -> None:
    faults = find_faults(vdnet.read(ZOLL))
    true_s = np.unique(list(accelerometer_ms(json.loads(bz2.decompress(ZOLL.read_bytes()))))) / 1e3
    spans = pd.read_csv(ZOLL.with_name("spans.csv"))
    active, idle = spans[spans.compressions != "none"], spans[spans.compressions == "none"]
    for name in DETECTORS:
        found_s = compression_detector(name)(faults).times_s
        scored_s = np.concatenate([between(found_s, a, b) for a, b, _ in active.values])
        offset_s = np.median([t - true_s[np.abs(true_s - t).argmin()] for t in scored_s])
        print(f"ZOLL, {name}: one offset of {offset_s:+.3f} s removed")
        total = np.zeros(4)
        for start_s, end_s, kind in active.values:
            tally = Tally()
            tally.add_events(
                *(between(t, start_s, end_s) for t in (found_s - offset_s, true_s)), no_spans()
            )
            total += tally.compressions
            print(f"  {kind}: {se_ppv(tally.compressions)}; pauses {se_ppv(tally.pauses)}")
            print(f"    rate error {tally.rate_errors_per_min[0]:.2f}/min")
        false = sum(len(between(found_s, a, b)) for a, b, _ in idle.values)
        minutes = (idle.end_s - idle.start_s).sum() / 60
        print(f"  both: {se_ppv(total)}\n  none: {false} compressions in {minutes:.1f} min")


def lifepak() -> None:
    faults = find_faults(vdnet.read(LIFEPAK))
    for name in DETECTORS:
        found_s = compression_detector(name)(faults).times_s
        during_s = between(found_s, 7290, 8260)
        rate = 60 / np.median(compression_intervals(during_s, faults.unusable_s)[1])
        pauses = find_pauses(during_s, faults.unusable_s)
        listed = (
            f"{a:.1f} ({d:.1f} s)" for a, d in zip(pauses.start_s, pauses.duration_s, strict=True)
        )
        print(f"LIFEPAK, {name}: {rate:.2f}/min in 7290-8260 s; pauses at {', '.join(listed)}")
        print(f"  compressions in 100-4000 s: {len(between(found_s, 100, 4000))}")
        print(f"  in 0-7245 s: {len(between(found_s, 0, 7245))}")
    print(f"  unusable in 7545-7560 s: {covered_s(faults.unusable_s, 7545, 7560):.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        vdnet.review(faults.recording, folder)
        size_mb = (Path(folder) / "report.html").stat().st_size / 1e6
        print(f"  review: {size_mb:.1f} MB, {time.process_time() - began:.1f} CPU s after reading")


def bidmc() -> None:
    records = [find_faults(vdnet.read(path)) for path in sorted(DATA.glob("bidmc/bidmc??.hea"))]
    minutes = sum(faults.recording.duration_s for faults in records) / 60
    for name in DETECTORS:
        found = list(map(compression_detector(name), records))
        false = sum(len(each.times_s) for each in found)
        print(f"BIDMC, no CPR, {name}: {false} compressions in {minutes:.0f} min")
        print(
            f"  left open, in s: {[round(s) for f in found if (s := np.diff(f.uncertain_s).sum())]}"
        )


def real() -> None:
    zoll()
    lifepak()
    bidmc()


def clips() -> None:
    """Excerpts that hold nothing but CPR, or none of it, each reviewed on its own."""
    ward = {}
    for path in sorted(DATA.glob("icu/*.hea")):
        with suppress(vdnet.VdnetError):  # Some have no signal.
            ward[path.stem] = vdnet.read(path)
    human, pig, detect = vdnet.read(ZOLL), vdnet.read(LIFEPAK), compression_detector("forest")
    starts_s = (human, 680), (pig, 7290), (ward["v146s"], 170), (ward["a145l"], 125)
    calm = [r for name, r in ward.items() if name not in ("v146s", "a145l", "v143l", "b832s")]
    sources = {
        "CPR": [(r, start_s + 20 * k) for r, start_s in starts_s for k in range(5)],
        "bedside, no CPR": [(r, start_s) for r in calm for start_s in (30, 200)],
        "ZOLL, no CPR": [(human, start_s) for start_s in range(1910, 2180, 20)],
        "LIFEPAK, no CPR": [(pig, start_s) for start_s in range(200, 7220, 100)],
    }
    for (name, places), seconds in product(sources.items(), (5, 20)):
        found = []
        for whole, start_s in places:
            first = round((start_s - whole.start_s) * whole.fs)
            samples = whole.impedance[first : first + round(seconds * whole.fs)]
            found.append(detect(find_faults(vdnet.Recording(samples, whole.fs, unit=whole.unit))))
        least = seconds if name == "CPR" else 1
        print(
            f"{len(found)} clips of {seconds} s, {name}: compressions in "
            f"{sum(len(f.times_s) >= least for f in found)}, "
            f"left open in {sum(len(f.times_s) < least and len(f.uncertain_s) > 0 for f in found)}"
        )


def capnogram() -> None:
    """Each rule against the ZOLL reference, and the shipped detector against each rule."""
    recording = vdnet.read(ZOLL)
    spans_s = pd.read_csv(ZOLL.with_name("spans.csv"))[["start_s", "end_s"]].to_numpy(float)
    marks = pd.read_csv(ZOLL.with_name("reference.csv"))
    published = vdnet.Reference(marks.expiration_s.to_numpy(), marks.inspiration_s.to_numpy())

    def f1(peak_s: Floats, truth: vdnet.Reference) -> str:
        peak_s = peak_s[inside(peak_s, spans_s) & ~inside(peak_s, truth.unscored_s)]
        truth = truth.select(inside(truth.peak_s, spans_s))
        hits = (match(peak_s, truth) >= 0).sum()
        errors = f"{len(peak_s) - hits} extra, {len(truth) - hits} missed of {len(truth)}"
        return f"F1 {2 * hits / (len(peak_s) + len(truth)):.4f} ({errors})"

    detected_s = vdnet.detect(recording).peak_s
    print(f"ZOLL, detector against reference.csv: {f1(detected_s, published)}")
    for rule in RULES:
        breaths = vdnet.annotate(recording, rule=rule)
        print(f"ZOLL, {rule} rule against reference.csv: {f1(breaths.peak_s, published)}")
        print(f"  detector against the rule: {f1(detected_s, breaths)}")


def simulated() -> None:
    detectors = {name: (compression_detector(name), Tally()) for name in DETECTORS}
    for case in simulated_cohort("mixed", 100, HELD_OUT_SEED).cases():
        faults = find_faults(case.recording)
        for detect, tally in detectors.values():
            tally.add_events(detect(faults).times_s, case.compressions_s, faults.unusable_s)
    for name, (_, tally) in detectors.items():
        print(f"100 held-out simulated patients, {name}")
        print(f"  compressions: {se_ppv(tally.compressions)}\n  pauses: {se_ppv(tally.pauses)}")
        print(f"  median boundary error: {np.median(np.abs(tally.errors_s)):.3f} s")
        print(f"  each episode's rate: {rate_scores([tally])}")


def emd_thresholds() -> None:
    cases = [
        (compression_fluctuations(find_faults(case.recording)), case.compressions_s)
        for case in simulated_cohort("mixed", 40, TRAINING_SEED).cases()
    ]

    def f1(thresholds: Thresholds) -> float:
        pairs = [(pick_compressions(found, thresholds), true_s) for found, true_s in cases]
        return 2 * sum(count_matches(*p) for p in pairs) / sum(len(a) + len(b) for a, b in pairs)

    grid = product((0.2, 0.3, 0.4), (0.3, 0.4, 0.5, 0.6), (0.3, 0.35, 0.4), (0.25, 0.5, 0.75, 1))
    best = max((Thresholds(*point) for point in grid), key=f1)
    print(f"Best on 40 simulated training patients: {best}, F1 {f1(best):.4f}")


PARTS = {
    "real": real,
    "clips": clips,
    "capnogram": capnogram,
    "simulated": simulated,
    "emd-thresholds": emd_thresholds,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", vdnet.VdnetWarning)
    for part in sys.argv[1:] or PARTS:
        if part in ("real", "clips", "capnogram") and not DATA.is_dir():
            sys.exit(f"No recordings at {DATA}. Set VDNET_DATA to their folder.")
        PARTS[part]()
