"""How often a detector's rates are wrong with confidence, and how often it cannot tell.

    .venv/bin/python scripts/measure_silence.py [FILE.onnx | shipped | shipped-unet] [--live]

VDNET_DATA names the folder of real recordings. Nothing here is fitted. The shipped detectors
trained on BIDMC, so the rows that start from it flatter them.
"""

from __future__ import annotations

import argparse
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, product
from pathlib import Path

import numpy as np
import pandas as pd

import vdnet
from vdnet.dataset import Case
from vdnet.datasets.opening import open_dataset
from vdnet.evaluation.stress import true_minute
from vdnet.evaluation.stress_tables import judge_minutes
from vdnet.frontend.filters import zero_phase
from vdnet.recording import Recording, Reference
from vdnet.simulate import artefacts
from vdnet.simulate.cohort import simulated_cohort
from vdnet.simulate.noise import FS_HZ

DATA = Path(os.environ.get("VDNET_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SEED = 11
"""No detector was trained on this seed's patients, and no rule was chosen on them."""
ZOLL_BREATH = 100
"""The size of a breath in the counts of the ZOLL export."""

Trial = tuple[Recording, Reference]


def known_only(peak_s: np.ndarray, start_s: float, end_s: float) -> Reference:
    return Reference(peak_s, None, np.array([[-np.inf, start_s], [end_s, np.inf]]))


def trials_of(cases: Iterator[Case]) -> Iterator[Trial]:
    return ((case.recording, case.reference) for case in cases)


def bidmc() -> Iterator[Trial]:
    return trials_of(open_dataset(DATA / "bidmc").cases())


def bidmc_played_at(*rates_per_min: float) -> Iterator[Trial]:
    for (recording, reference), rate in product(islice(bidmc(), 0, None, 5), rates_per_min):
        speed = rate * np.median(np.diff(reference.peak_s)) / 60
        yield replace(recording, fs=recording.fs * speed), Reference(reference.peak_s / speed)


def zoll_spans() -> Iterator[Trial]:
    whole = vdnet.read(DATA / "zoll/arrest-excerpt.json.bz2")
    reference = Reference(pd.read_csv(DATA / "zoll/reference.csv")["expiration_s"].to_numpy())
    for start_s, end_s in pd.read_csv(DATA / "zoll/spans.csv")[["start_s", "end_s"]].to_numpy():
        first, last = (round((time_s - whole.start_s) * whole.fs) for time_s in (start_s, end_s))
        yield Recording(whole.impedance[first:last], whole.fs, start_s=float(start_s)), reference


def zoll_under_noise() -> Iterator[Trial]:
    rng = np.random.default_rng(SEED)
    for (clean, reference), size, top_hz in product(zoll_spans(), (1, 2, 4), (2, 5, 15)):
        noise = zero_phase(rng.normal(size=len(clean.impedance)), "lowpass", top_hz, clean.fs)
        noise *= size * ZOLL_BREATH / noise.std()
        yield replace(clean, impedance=clean.impedance + noise), reference


def lifepak_apnoea() -> Iterator[Trial]:
    whole = vdnet.read(DATA / "lifepak/LP15_Continuous_Waveform.xml.gz")
    yield whole, known_only(np.empty(0), 6985, 7245)


def icu_fast_breathing() -> Iterator[Trial]:
    """About 54 breaths a minute. The rate is model-labelled, and the marks only stand for it."""
    yield vdnet.read(DATA / "icu/a654s.hea"), known_only(np.arange(60, 120, 60 / 54), 60, 120)


def pulse_alone(unit: str) -> Iterator[Trial]:
    rng, count = np.random.default_rng(SEED), round(180 * FS_HZ)
    for rate, size_ohm in product((45, 50, 55, 60, 70, 80, 100, 140), (0.05, 0.1, 0.2)):
        pulse = size_ohm * artefacts.beats(rng, count, rate) + rng.normal(0, 0.003, count)
        yield Recording(pulse, FS_HZ, unit=unit), Reference(np.empty(0))


def simulated(cohort: str) -> Iterator[Trial]:
    return trials_of(simulated_cohort(cohort, 60, SEED).cases())


TRIALS: dict[str, Callable[[], Iterator[Trial]]] = {
    "BIDMC": bidmc,
    "BIDMC played at 4 to 9/min": lambda: bidmc_played_at(4, 6, 9),
    "BIDMC played at 40 to 80/min": lambda: bidmc_played_at(40, 46, 52, 60, 80),
    "ZOLL spans": zoll_spans,
    "ZOLL spans, simulated noise": zoll_under_noise,
    "LIFEPAK apnoea": lifepak_apnoea,
    "icu/a654s": icu_fast_breathing,
    "simulated pulse alone, in ohms": lambda: pulse_alone("ohm"),
    "simulated pulse alone, no unit": lambda: pulse_alone(""),
    "simulated 'mixed' cohort": lambda: simulated("mixed"),
    "simulated 'apnoea' cohort": lambda: simulated("apnoea"),
}


def readings(detector: vdnet.Detector, recording: Recording, live: bool) -> list[vdnet.RateReading]:
    if not live:
        return detector.detect(recording).rates()
    monitor = vdnet.RateMonitor(
        recording.fs, detector, start_s=recording.start_s, unit=recording.unit
    )
    return monitor.push(recording.impedance)


def measure(detector: vdnet.Detector, trials: Iterator[Trial], live: bool) -> dict[str, int]:
    """Count the minutes of some trials by their verdicts."""
    minutes = judge_minutes(
        [
            truth | {"rate_per_min": reading.rate_per_min}
            for recording, reference in trials
            for reading in readings(detector, recording, live)
            if (truth := true_minute(reference, reading.time_s))
        ]
    )
    apnoea = minutes[minutes["true_breaths"] == 0]
    return {
        "minutes": len(minutes),
        **minutes[["wrong", "cannot_tell", "false_apnoea"]].sum(),
        "true_apnoea": len(apnoea),
        "reads_0": (apnoea["rate_per_min"] == 0).sum(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("detector", nargs="?", metavar="FILE.onnx")
    parser.add_argument("--live", action="store_true", help="read rates as the monitor does")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", vdnet.VdnetWarning)
    detector = vdnet.load_detector(arguments.detector)
    rows = {name: measure(detector, trials(), arguments.live) for name, trials in TRIALS.items()}
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
