"""How often a detector's rates are wrong with confidence, and how often it cannot tell.

    .venv/bin/python scripts/measure_silence.py [FILE.onnx | shipped-unet] [--live | --stress]

The last columns count the wrong minutes again, with one rule for "cannot tell" taken away.

VDNET_DATA names the folder of real recordings. Nothing here is fitted. The row "BIDMC" holds
patients whom the shipped detectors trained on, and so flatters them.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import cycle, product
from unittest.mock import patch

import numpy as np
import pandas as pd
from measure_detector import APNOEA_S, DATA, LIFEPAK, PISTON_S, ZOLL, recording
from shipped_data import HELD_BACK_BIDMC, icu_files, split_bidmc

import vdnet
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.simulate import artefacts
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.library import ArtefactLibrary
from vdnet.data.simulate.noise import FS_HZ
from vdnet.dataset import Case
from vdnet.frontend.filters import zero_phase
from vdnet.recording import Floats, Recording, Reference, inside
from vdnet.tools.stress.perturbations import PERTURBATIONS
from vdnet.tools.stress.sweep import true_minute
from vdnet.tools.stress.tables import judge_minutes

SEED = 11
"""No detector was trained on this seed's patients, and no rule was chosen on them."""
ZOLL_BREATH = 100
"""The size of a breath in the counts of the ZOLL export."""
LIFEPAK_BREATH_OHM = 0.3
RULES_OFF = {
    "no_silence_rule": {"_MIN_GAP_S": np.inf},
    "no_probability_rule": {"_MAX_ERRORS_PER_BREATH": np.inf},
    "no_pulse_rule": {"_PULSE_PER_MIN": np.inf},
}
"""The values in `rates.py` that turn each rule off."""


def cut(whole: Recording, start_s: float, end_s: float) -> Recording:
    first, last = (round((time_s - whole.start_s) * whole.fs) for time_s in (start_s, end_s))
    return replace(whole, impedance=whole.impedance[first:last], start_s=start_s, capnogram=None)


def steady(rate_per_min: float, start_s: float, end_s: float) -> Reference:
    """Marks that stand for a span's model-labelled rate. No other time is scored."""
    peak_s = np.arange(start_s, end_s, 60 / rate_per_min) if rate_per_min else np.empty(0)
    return Reference(peak_s, None, np.array([[-np.inf, start_s], [end_s, np.inf]]))


def bidmc() -> Iterator[Case]:
    return open_dataset(DATA / "bidmc").cases()


def held_back_bidmc() -> list[Case]:
    return list(split_bidmc(HELD_BACK_BIDMC)[1].cases())


def disturbed(cases: list[Case], repeats: int = 3) -> Iterator[Case]:
    """Every step of the stress test, each on the next few of the cases."""
    rng, turns = np.random.default_rng(SEED), cycle(cases)
    library = ArtefactLibrary.read(icu_files(training=False))
    for perturbation in PERTURBATIONS.values():
        for severity in perturbation.severities * repeats:
            yield perturbation.apply(rng, next(turns), severity, library)


def bidmc_played_at(*rates_per_min: float) -> Iterator[Case]:
    for case, rate in product(held_back_bidmc()[::2], rates_per_min):
        peak_s, signal = case.reference.peak_s, case.recording
        speed = rate * np.median(np.diff(peak_s)) / 60
        yield Case(case.patient, replace(signal, fs=signal.fs * speed), Reference(peak_s / speed))


def zoll_spans() -> Iterator[Case]:
    spans, marks = (pd.read_csv(DATA / "zoll" / f"{name}.csv") for name in ("spans", "reference"))
    reference = Reference(marks["expiration_s"].to_numpy(), marks["inspiration_s"].to_numpy())
    for span_s in spans[["start_s", "end_s"]].to_numpy(float):
        breaths = reference.select(inside(reference.peak_s, span_s))
        yield Case("zoll", cut(recording(ZOLL), *span_s), breaths)


def lifepak_piston() -> Iterator[Case]:
    yield Case("lifepak", cut(recording(LIFEPAK), *PISTON_S), steady(10, *PISTON_S))


def under_noise(cases: Iterable[Case], breath_size: float) -> Iterator[Case]:
    """Noise with an RMS of 1, 2 and 4 times a breath, up to 2, 5 and 15 Hz."""
    rng = np.random.default_rng(SEED)
    for case, size, top_hz in product(cases, (1, 2, 4), (2, 5, 15)):
        clean = case.recording
        noise = zero_phase(rng.normal(size=len(clean.impedance)), "lowpass", top_hz, clean.fs)
        noisy = clean.impedance + size * breath_size * noise / noise.std()
        yield replace(case, recording=replace(clean, impedance=noisy))


def pulse_alone(unit: str) -> Iterator[Case]:
    rng, count = np.random.default_rng(SEED), round(180 * FS_HZ)
    for rate, size_ohm in product((45, 50, 55, 60, 70, 80, 100, 140), (0.05, 0.1, 0.2)):
        pulse: Floats = size_ohm * artefacts.beats(rng, count, rate) + rng.normal(0, 0.003, count)
        yield Case("pulse", Recording(pulse, FS_HZ, unit=unit), Reference(np.empty(0)))


def simulated(cohort: str, patients: int = 60) -> Iterator[Case]:
    return simulated_cohort(cohort, patients, SEED).cases()


TRIALS: dict[str, Callable[[], Iterable[Case]]] = {
    "BIDMC": bidmc,
    "held-back BIDMC": held_back_bidmc,
    "held-back BIDMC, simulated stress": lambda: disturbed(held_back_bidmc()),
    "held-back BIDMC at 4 to 9/min": lambda: bidmc_played_at(4, 6, 9),
    "held-back BIDMC at 40 to 60/min": lambda: bidmc_played_at(40, 46, 52, 60),
    "ZOLL spans": zoll_spans,
    "ZOLL spans, simulated noise": lambda: under_noise(zoll_spans(), ZOLL_BREATH),
    "LIFEPAK apnoea": lambda: [Case("lifepak", recording(LIFEPAK), steady(0, *APNOEA_S))],
    "LIFEPAK piston": lifepak_piston,
    "LIFEPAK piston, simulated noise": lambda: under_noise(lifepak_piston(), LIFEPAK_BREATH_OHM),
    "icu/a654s at 54/min": lambda: [Case("icu", recording("icu/a654s.hea"), steady(54, 60, 120))],
    "simulated pulse alone, in ohms": lambda: pulse_alone("ohm"),
    "simulated pulse alone, no unit": lambda: pulse_alone(""),
    "simulated 'mixed' cohort": lambda: simulated("mixed"),
    "simulated 'apnoea' cohort": lambda: simulated("apnoea"),
}


def judged(readings: Iterable[tuple[Case, list[vdnet.RateReading]]]) -> pd.DataFrame:
    """Each minute that has a reference, with the verdicts that docs/stress.md defines."""
    return judge_minutes(
        [
            truth | {"rate_per_min": reading.rate_per_min}
            for case, minutes in readings
            for reading in minutes
            if (truth := true_minute(case.reference, reading.time_s))
        ]
    )


def count_minutes(minutes: pd.DataFrame) -> dict[str, int]:
    apnoea = minutes[minutes["true_breaths"] == 0]
    return {
        "minutes": len(minutes),
        **minutes[["wrong", "cannot_tell", "false_apnoea"]].sum(),
        "true_apnoea": len(apnoea),
        "reads_0": (apnoea["rate_per_min"] == 0).sum(),
    }


def measure_live(detector: vdnet.Detector, cases: Iterable[Case]) -> dict[str, int]:
    def readings(signal: Recording) -> list[vdnet.RateReading]:
        monitor = vdnet.RateMonitor(signal.fs, detector, start_s=signal.start_s, unit=signal.unit)
        return monitor.push(signal.impedance)

    return count_minutes(judged((case, readings(case.recording)) for case in cases))


def measure_in_hindsight(detector: vdnet.Detector, cases: Iterable[Case]) -> dict[str, int]:
    detections = [(case, detector.detect(case.recording)) for case in cases]

    def minutes() -> pd.DataFrame:
        return judged((case, found.rates()) for case, found in detections)

    counts = count_minutes(minutes())
    for name, values in RULES_OFF.items():
        with patch.multiple("vdnet.detector.rates", **values):
            counts[name] = minutes()["wrong"].sum()
    return counts


def stress_unseen(detector: vdnet.Detector) -> None:
    """The whole sweep, with real artefacts that no shipped detector trained on."""
    groups = {
        "ZOLL spans": zoll_spans(),
        "simulated 'paper' cohort": simulated("paper", 10),
        "held-back BIDMC": held_back_bidmc(),
    }
    for name, cases in groups.items():
        result = vdnet.stress(list(cases), detector, artefacts=icu_files(training=False))
        print(f"{name}, {result.totals['minutes'].iloc[0]} disturbed minutes\n{result}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("detector", nargs="?", metavar="FILE.onnx")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--live", action="store_true", help="read rates as the monitor does")
    mode.add_argument("--stress", action="store_true", help="run the stress test instead")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", vdnet.VdnetWarning)
    detector = vdnet.load_detector(arguments.detector)
    if arguments.stress:
        stress_unseen(detector)
        return
    measure = measure_live if arguments.live else measure_in_hindsight
    rows = {name: measure(detector, cases()) for name, cases in TRIALS.items()}
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
