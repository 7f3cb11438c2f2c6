"""Train a detector that ships with vdnet, and write it with its model card.

    .venv/bin/python scripts/train_shipped.py [cnn|unet]
    .venv/bin/python scripts/train_shipped.py [cnn|unet] --held-out FILE.onnx

The second form leaves out half of the BIDMC patients, so that it can be measured on unseen ones.
It replaces no shipped file.

`shipped_data.py` says what the detectors learn from. The ZOLL and LIFEPAK recordings are opened
only afterwards, to put the results on the card. VDNET_DATA names the folder of real recordings.
"""

from __future__ import annotations

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any

from measure_detector import measure_real
from shipped_data import DATA, HALF_OF_BIDMC, SEED, icu_files, split_bidmc, training_data

import vdnet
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
    "cnn": {"dropout": 0.1, "stretch": 0.15, "blanking": 0},
    "unet": {"epochs": 24},
}
STRESSED_PATIENTS = 20
LIMITS = (
    "Two real CPR recordings, one human and one from a pig, are no clinical validation. They were "
    "never trained on, but they were in view while the simulator and the front end were designed. "
    "From 48/min, breathing and a slow pulse can look alike: either may be listed as breaths, and "
    "the rate reads 'cannot tell' unless ohms show them too large for a pulse. "
    "The ZOLL reference comes from "
    "the capnogram by rule and was not reviewed; the LIFEPAK spans are model-labelled. Both "
    "recordings are from the vitabel project (UniGrazMath/vitabel, MIT licence)."
)


def train(model: str, without: Collection[int] = ()) -> TrainedDetector:
    """Fit `model` on the training data, less the patients of the BIDMC records `without`."""
    settings = {f"models.{model}.{name}": value for name, value in SETTINGS[model].items()}
    config = load_config(settings=settings, models=[model], seed=SEED)
    dataset = training_data(without)
    cases = prepare(dataset, requirements_of(config), jobs=1, progress=True)
    detector = fit_detector(model, config, dataset, cases, "see docs/results.md")
    # Among thousands of simulated recordings, the real ones get too few hashes to know an excerpt.
    real = (
        fingerprint_of(case.recording, case.reference) for case in split_bidmc(without)[0].cases()
    )
    detector.provenance[FINGERPRINTS_KEY] = to_record(real, detector.provenance[FINGERPRINTS_KEY])
    return detector


def measured_range(detector: vdnet.Detector) -> dict[str, Any]:
    """Run the stress test, and list for each kind the severities that the detector withstands."""
    artefacts = icu_files(training=False)
    result = vdnet.stress(DATA / "bidmc", detector, artefacts=artefacts, patients=STRESSED_PATIENTS)
    print(result)
    curves = result.to_frame().query("model != 'lowpass'")
    card: dict[str, Any] = {
        "method": f"Simulated disturbances, one kind at a time, on {STRESSED_PATIENTS} BIDMC "
        "patients whom training saw, with real artefacts that it did not. To hold is an F1 of at "
        f"least {HOLDS_F1:g}, with at most {HOLDS_WRONG_SHARE:.0%} of minutes wrong with "
        "confidence."
    }
    for kind, perturbation in PERTURBATIONS.items():
        steps = curves[curves["kind"] == kind]
        passed, failed = (
            ", ".join(f"{severity:g}" for severity in steps["severity"][steps["holds"] == holds])
            for holds in (True, False)
        )
        verdict = f"holds at {passed or 'none'}"
        if failed:
            verdict += f"; not at {failed}"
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
    parser.add_argument("model", nargs="?", default="cnn", choices=FILES)
    parser.add_argument("--held-out", type=Path, metavar="FILE")
    arguments = parser.parse_args()
    if arguments.held_out:
        train(arguments.model, HALF_OF_BIDMC).save(arguments.held_out)
    else:
        ship(train(arguments.model), shipped_folder("checkpoints") / FILES[arguments.model])


if __name__ == "__main__":
    main()
