"""Train a detector that ships with vdnet, and write it with its model card if it passes the gate.

    .venv/bin/python scripts/train_shipped.py cnn|unet
    .venv/bin/python scripts/train_shipped.py cnn|unet --out FILE.onnx [--seed N] [--short]

The gate is `measure_detector.py`. A detector that fails it is kept in the working folder, as
`rejected-cnn.onnx` or `rejected-unet.onnx`. The second form replaces no shipped file.

`shipped_data.py` says what the detectors learn from. The ZOLL and LIFEPAK recordings are opened
only afterwards, for the gate and the card. VDNET_DATA names the folder of real recordings.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

from measure_detector import measure_real, passes_gate
from shipped_data import HELD_BACK_BIDMC, SEED, icu_files, split_bidmc, training_data

import vdnet
from vdnet.dataset import ORIGIN_COLUMN, Dataset
from vdnet.detector.file import model_card
from vdnet.harness.cases.fingerprints import FINGERPRINTS_KEY, fingerprint_of, to_record
from vdnet.harness.cases.prepare import prepare
from vdnet.harness.config import load_config
from vdnet.harness.study import requirements_of
from vdnet.harness.train import TrainedDetector, fit_detector
from vdnet.resources import shipped_folder
from vdnet.runtime.storage import write_text
from vdnet.tools.stress.perturbations import PERTURBATIONS
from vdnet.tools.stress.tables import HOLDS_F1, HOLDS_WRONG_SHARE

FILES = {"cnn": "ventilations.onnx", "unet": "unet.onnx"}
SETTINGS: dict[str, dict[str, Any]] = {
    # Real CPR is unlike any of these patients, so dropout and stretch are above their defaults.
    "cnn": {"dropout": 0.1, "stretch": 0.15, "blanking": 0, "epochs": 9},
    "unet": {"epochs": 16},
}
LATER_EPOCHS = {"cnn": (1.5, 2), "unet": (4,)}
"""Uneven breathing teaches a network to accept small waves, so later rounds have more apnoea."""
LATER_LEARNING_RATE = 0.001
SHORT_EPOCHS = 1.5
VALIDATION_SHARE = 0.1
"""Under the default, so that more of the few real patients are trained on."""
LIMITS = (
    "Two real CPR recordings, one human and one from a pig, are no clinical validation. They were "
    "never trained on, but they were in view while the simulator and the front end were designed. "
    "From 48/min, breathing and a slow pulse can look alike: either may be listed as breaths, and "
    "the rate reads 'cannot tell' unless ohms show them too large for a pulse. "
    "The ZOLL reference comes from "
    "the capnogram by rule and was not reviewed; the LIFEPAK spans are model-labelled. Both "
    "recordings are from the vitabel project (UniGrazMath/vitabel, MIT licence)."
)


def fit(model: str, own: dict[str, Any], dataset: Dataset, seed: int) -> TrainedDetector:
    """Fit `model` with its `own` settings, for one round."""
    settings = {f"models.{model}.{name}": value for name, value in own.items()}
    settings["validation_share"] = VALIDATION_SHARE
    config = load_config(settings=settings, models=[model], seed=seed)
    cases = prepare(dataset, requirements_of(config), jobs=1, progress=True)
    detector = fit_detector(model, config, dataset, cases, "see docs/results.md")
    # Only the real recordings and the named cohorts can reach a user, so only they are marked.
    # Marked together with thousands of others, the real ones would get too few hashes.
    cohorts = to_record(c.origin.fingerprint for c in cases if ORIGIN_COLUMN in c.origin.groups)
    bidmc, _ = split_bidmc(HELD_BACK_BIDMC)
    real = (fingerprint_of(case.recording, case.reference) for case in bidmc.cases())
    detector.provenance[FINGERPRINTS_KEY] = to_record(real, cohorts)
    return detector


def train(model: str, seed: int = SEED, short: bool = False) -> TrainedDetector:
    """Train from nothing. The seed draws the validation patients, the weights and the batches."""
    own = SETTINGS[model] | ({"epochs": SHORT_EPOCHS} if short else {})
    detector = fit(model, own, training_data(), seed)
    for epochs in () if short else LATER_EPOCHS[model]:
        with tempfile.TemporaryDirectory() as folder:
            detector.save(start := Path(folder) / "start.onnx")
            own |= {"epochs": epochs, "init": str(start), "learning_rate": LATER_LEARNING_RATE}
            detector = fit(model, own, training_data(more_apnoea=True), seed)
    return detector


def measured_range(detector: vdnet.Detector) -> dict[str, Any]:
    """Run the stress test, and list for each kind the severities that the detector withstands."""
    cases = list(split_bidmc(HELD_BACK_BIDMC)[1].cases())
    result = vdnet.stress(cases, detector, artefacts=icu_files(training=False), jobs=1)
    print(result)
    curves = result.to_frame().query("model != 'lowpass'")
    card: dict[str, Any] = {
        "method": f"Simulated disturbances, one kind at a time, on {len(cases)} BIDMC "
        "patients and with real artefacts, none of which training saw. To hold is an F1 of at "
        f"least {HOLDS_F1:g}, with at most {HOLDS_WRONG_SHARE:.0%} of minutes wrong with "
        "confidence."
    }
    for kind, perturbation in PERTURBATIONS.items():
        steps = curves[curves["kind"] == kind]
        holds = steps["holds"].astype("boolean")
        passed, failed, withheld = (
            ", ".join(f"{severity:g}" for severity in steps["severity"][chosen])
            for chosen in (holds, ~holds, holds.isna())
        )
        verdict = f"holds at {passed or 'none'}"
        if failed:
            verdict += f"; not at {failed}"
        if withheld:
            verdict += f"; too close to call at {withheld}"
        card[f"{kind} ({perturbation.unit})"] = verdict
    return card


def ship(detector: TrainedDetector, path: Path) -> None:
    """Write the detector with its measured results, and its card beside it."""
    detector.provenance.update(
        results_on_real_signals=measure_real(detector),
        measured_range=measured_range(detector),
        limits=LIMITS,
    )
    detector.save(path, overwrite=True)
    write_text(path.with_suffix(".txt"), model_card(path))
    print(model_card(path))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("model", choices=FILES)
    parser.add_argument("--out", type=Path, metavar="FILE")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--short", action="store_true", help="one brief round, to measure luck")
    arguments = parser.parse_args()
    if arguments.out and arguments.out.exists():
        parser.error(f"{arguments.out} exists")
    detector = train(arguments.model, arguments.seed, arguments.short)
    shipped = shipped_folder("checkpoints") / FILES[arguments.model]
    if arguments.out:
        detector.save(arguments.out)
    elif passes_gate(detector, vdnet.load_detector(shipped)):
        ship(detector, shipped)
    else:
        detector.save(f"rejected-{arguments.model}.onnx", overwrite=True)
        sys.exit(1)


if __name__ == "__main__":
    main()
