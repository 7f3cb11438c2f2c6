"""The `summary.json` of a stress test: what was tested on what, the totals and the cautions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from vdnet.dataset import Dataset
from vdnet.detector.detector import Detector
from vdnet.harness.data.data_warnings import data_warnings
from vdnet.harness.data.fingerprints import fingerprint_of, may_have_seen, recognise
from vdnet.harness.data.screening import describe_references
from vdnet.stress_test.sweep import StressedCase, Sweep
from vdnet.stress_test.tables import StressTables
from vdnet.version import __version__
from vdnet.words import counted


def _was_trained_on(detector: Detector, dataset: Dataset) -> bool:
    """Compare the recordings' fingerprints or, if the detector's file has none, the credit."""
    fingerprints = (fingerprint_of(case.recording, case.reference) for case in dataset.cases())
    seen = recognise(detector.provenance, fingerprints)
    if seen is None:
        return may_have_seen(detector.provenance, {"credit": dataset.credit})
    return any(seen)


def _cautions(
    dataset: Dataset, detectors: Mapping[str, Detector], cases: list[StressedCase]
) -> Iterator[str]:
    for name, detector in detectors.items():
        if _was_trained_on(detector, dataset):
            yield f"'{name}' was trained on this dataset, so these scores flatter it."
    left_out = [case for case in cases if not case.counts]
    if unaligned := sum(bool(case.reference.unaligned_because) for case in left_out):
        yield (
            "Left out, because the flow log's clock could not be set against the impedance: "
            f"{counted(unaligned, 'interval')}. These may be the hard ones."
        )
    if others := len(left_out) - unaligned:
        yield f"Left out, with no usable signal or reference: {counted(others, 'interval')}."
    if not any(case.minutes for case in cases):
        yield "No whole minute has both signal and reference, so no rate was scored."


def summarise_stress(
    dataset: Dataset,
    detectors: Mapping[str, Detector],
    sweep: Sweep,
    cases: list[StressedCase],
    tables: StressTables,
) -> dict[str, Any]:
    """Build the content of `summary.json`."""
    scored = [(case.patient, case.reference) for case in cases if case.counts]
    data = {
        "description": dataset.description,
        "simulated": dataset.simulated,
        "credit": dataset.credit,
        "patients": len({patient for patient, _ in scored}),
        "detector_labelled_patients": len(
            {patient for patient, reference in scored if reference.from_detector}
        ),
    }
    references = describe_references(dataset, scored)
    return {
        "version": __version__,
        "seed": sweep.seed,
        "data": data,
        "references": references,
        "detectors": {name: detector._label for name, detector in detectors.items()},
        "artefacts": str(sweep.library) if sweep.library else None,
        "severities": sweep.severities,
        "cautions": [
            *_cautions(dataset, detectors, cases),
            *data_warnings({"references": references}, data),
        ],
        "models": tables.totals.set_index("model").to_dict("index"),
    }
