"""How live breaths compare with those of the whole recording: their F1, and their delay.

    .venv/bin/python scripts/measure_live.py [FILE.onnx | shipped | shipped-unet] ...

It scores the ZOLL spans, and the BIDMC patients that the shipped detectors are not trained on, at
their own pace and played slower and faster. The exit status is 1 if the default detector misses a
limit. VDNET_DATA names the folder of real recordings. Nothing here is fitted.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from measure_silence import zoll_spans
from shipped_data import HELD_BACK_BIDMC, split_bidmc
from training_cases import change_speed

import vdnet
from vdnet.detector.live import live_breaths
from vdnet.harness.scoring.metrics import count
from vdnet.resources import DEFAULT_DETECTOR, SHIPPED_DETECTORS

RATES_PER_MIN = (6, 9, 40, 50)
MAX_F1_LOSS, MAX_DELAY_S = 0.02, 2.0
_LONGEST_S = 480


def bidmc(rate_per_min: float | None) -> Iterator[vdnet.Case]:
    """The held-back patients, played at a median rate and cut to at most their own length."""
    rng = np.random.default_rng(0)
    for whole in split_bidmc(HELD_BACK_BIDMC)[1].cases():
        case = change_speed(rng, whole, rate_per_min) if rate_per_min else whole
        samples = case.recording.impedance[: round(_LONGEST_S * case.recording.fs)]
        reference = case.reference.select(case.reference.peak_s < _LONGEST_S)
        yield vdnet.Case(case.patient, replace(case.recording, impedance=samples), reference)


def measure(detector: vdnet.Detector, cases: Iterable[vdnet.Case]) -> dict[str, float]:
    """Pool the cases. Each is a stream of its own, so its start and its end count against live."""
    counts, delays_s = np.zeros((2, 3)), []
    for case in cases:
        peak_s, reported_s, _ = live_breaths(detector, case.recording).T
        whole_s = detector.detect(case.recording).peak_s
        counts += [count(whole_s, case.reference), count(peak_s, case.reference)]
        delays_s.extend(reported_s - peak_s)
    tp, fp, fn = counts.T
    whole_f1, live_f1 = 2 * tp / (2 * tp + fp + fn)
    return {
        "breaths": int(tp[0] + fn[0]),
        "whole_f1": whole_f1,
        "live_f1": live_f1,
        "loss": whole_f1 - live_f1,
        "median_delay_s": np.median(delays_s),
        "p95_delay_s": np.percentile(delays_s, 95),
    }


def main() -> None:
    warnings.simplefilter("ignore", vdnet.VdnetWarning)
    sets = {"ZOLL spans": list(zoll_spans()), "BIDMC": list(bidmc(None))}
    sets |= {f"BIDMC at {rate}/min": list(bidmc(rate)) for rate in RATES_PER_MIN}
    missed = False
    for name in sys.argv[1:] or SHIPPED_DETECTORS:
        detector = vdnet.load_detector(name)
        rows = {title: measure(detector, cases) for title, cases in sets.items()}
        table = pd.DataFrame.from_dict(rows, orient="index")
        table["within_limits"] = (table.loss <= MAX_F1_LOSS) & (table.p95_delay_s <= MAX_DELAY_S)
        print(f"{name}\n{table.round(3).to_string()}\n", flush=True)
        missed |= name == DEFAULT_DETECTOR and not table["within_limits"].all()
    sys.exit(int(missed))


if __name__ == "__main__":
    main()
