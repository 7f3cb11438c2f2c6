"""Checks before scoring: which cases cannot be scored, and which recordings are repeated."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from vdnet.dataset import Dataset
from vdnet.errors import VdnetError, warn
from vdnet.harness.cases.fingerprints import may_have_seen, recognise, same_recordings
from vdnet.harness.cases.prepare import LEAST_SCORED_S, PreparedCase, data_digest, describe_data
from vdnet.recording import Reference, covered_s
from vdnet.runtime.storage import as_json_types
from vdnet.words import counted, join_first_few

HOW_TO_SET_THE_CLOCK = "Give the offset in a manifest's offset_s column, or with --offset."
HOW_TO_LABEL = "Mark minutes as looked at in `vdnet label`."


def _warnings_on_cases(findings: Mapping[str, Any]) -> Iterator[str]:
    if left_out := findings.get("left_out"):
        yield f"Left out, with no usable signal or reference: {join_first_few(left_out)}."
    if unlabelled := findings.get("unlabelled"):
        yield f"Left out, with no labelled time: {join_first_few(unlabelled)}. {HOW_TO_LABEL}"
    if unaligned := findings.get("unaligned"):
        patients = dict.fromkeys(case["patient"] for case in unaligned)
        yield (
            f"Left out, because the flow log's clock could not be set against the impedance: "
            f"{counted(len(unaligned), 'recording')}, of {join_first_few(patients)}. These may be "
            "the hard ones, whose breaths show least, so the scores may be too kind. "
            f"{HOW_TO_SET_THE_CLOCK}"
        )
    if twins := findings.get("twins"):
        yield (
            "These patients share a recording, so they stay in one fold and count as one in "
            f"comparisons: {join_first_few(map(' = '.join, twins), '; ')}."
        )


def _warnings_on_references(findings: Mapping[str, Any], data: Mapping[str, Any]) -> Iterator[str]:
    references, everyone = findings.get("references", {}), counted(data["patients"], "patient")
    if from_detector := data.get("detector_labelled_patients"):
        yield (
            f"The references of {from_detector} of {everyone} started as a detector's "
            "breaths. Whatever the correction missed counts as right, so these scores flatter "
            "that detector and models like it."
        )
    if assisted := references.get("assisted_patients"):
        yield (
            f"The labels of {assisted} of {everyone} were assisted: whoever edited them could see "
            "a detector's breaths. That draws labels towards the detector, so these scores "
            "flatter it and models like it."
        )
    if unsettled := (references.get("agreement") or {}).get("unsettled"):
        yield (
            f"The annotators have {counted(unsettled, 'unsettled disagreement')}. That time is not "
            "scored, which flatters every model. Run `vdnet label --compare`."
        )
    if findings.get("min_volume_ml") and not references["patients_with_volumes"]:
        yield "No reference has volumes, so --min-volume leaves out nothing."


def _warnings_on_training(findings: Mapping[str, Any], data: Mapping[str, Any]) -> Iterator[str]:
    def trained_on(seen: list[str]) -> str:
        if data["patients"] == 1:
            return "recordings of this patient"
        return f"recordings of {len(seen)} of these {data['patients']} patients"

    if seen := findings.get("seen_in_training"):
        yield (
            f"The detector was trained on {trained_on(seen)}, so their scores are no test of it: "
            f"{join_first_few(seen)}."
        )
    if findings.get("may_have_seen"):
        yield (
            "The detector seems to have been trained on this dataset, in which case these "
            "scores are no test of it. Its file does not list all that it learnt from."
        )
    for name, seen in findings.get("seen_by", {}).items():
        if seen:
            yield (
                f"{name} comes from a detector file that was trained on {trained_on(seen)}, so its "
                f"scores are no test of it: {join_first_few(seen)}."
            )
        else:
            yield (
                f"{name} comes from a detector file that seems to have been trained on this "
                "dataset, so its scores are no test of it. The file does not list all that it "
                "learnt from."
            )
    if unknown := findings.get("training_unknown"):
        yield (
            f"The detector file of {join_first_few(unknown)} does not list all the recordings it "
            "learnt from. If any of these were among them, its scores are too kind."
        )


def data_warnings(findings: Mapping[str, Any], data: Mapping[str, Any]) -> list[str]:
    """Word what a reader of the scores must know about the data.

    Args:
        findings: A summary, or any part of one. Entries that it lacks give no warning.
        data: The description of the data, with at least its number of `patients`.
    """
    return [
        *_warnings_on_cases(findings),
        *_warnings_on_references(findings, data),
        *_warnings_on_training(findings, data),
    ]


@dataclass(frozen=True, eq=False)
class ScreenedData:
    """A dataset that is ready to be scored.

    Attributes:
        cases: The cases that can be scored.
        digest: A digest of all cases, those left out too.
        data: A description for model cards, which names nobody.
        findings: A summary's other entries on the dataset, such as the patients `left_out` for
            having no usable signal or reference, and the `twins` who share a recording.
    """

    cases: list[PreparedCase]
    digest: str
    data: dict[str, Any]
    findings: dict[str, Any]


def _patients(cases: Iterable[PreparedCase]) -> set[str]:
    return {case.patient for case in cases}


def _is_unlabelled(case: PreparedCase) -> bool:
    """Whether the case comes from a label folder in which nobody has looked at it yet."""
    start_s, end_s = case.whole.span_s
    labelled_s = end_s - start_s - covered_s(case.reference.unscored_s, start_s, end_s)
    return case.reference.edited and labelled_s < LEAST_SCORED_S


def _unaligned_recordings(cases: Iterable[PreparedCase]) -> list[dict[str, str]]:
    """List the recordings whose flow log's clock could not be set, each with the reason."""
    found = {(c.patient, c.origin.recording): c.reference.unaligned_because for c in cases}
    return [
        {"patient": patient, "recording": recording, "reason": reason}
        for (patient, recording), reason in found.items()
        if reason
    ]


def _nothing_to_score(dataset: Dataset, all_cases: list[PreparedCase]) -> VdnetError:
    if unaligned := _unaligned_recordings(all_cases):
        first = unaligned[0]
        return VdnetError(
            f"Nothing of {dataset.description} can be scored: the flow log's clock could not be "
            f"set for {counted(len(unaligned), 'recording')}. For {first['recording']}: "
            f"{first['reason'].rstrip('.')}. {HOW_TO_SET_THE_CLOCK}"
        )
    if any(map(_is_unlabelled, all_cases)):
        return VdnetError(f"Nothing of {dataset.description} is labelled yet. {HOW_TO_LABEL}")
    return VdnetError(
        f"No patient of {dataset.description} has time with both a usable signal and a "
        "reference. `vdnet info` shows a recording's faults."
    )


def describe_references(
    dataset: Dataset, references: Sequence[tuple[str, Reference]]
) -> dict[str, Any]:
    """Return the summary's entry `references`, from each scored case's patient and reference."""
    by_origin: dict[str, set[str]] = {}
    for patient, reference in references:
        by_origin.setdefault(reference.origin, set()).add(patient)
    assisted = {patient for patient, reference in references if reference.assisted}
    with_volumes = {patient for patient, reference in references if reference.tidal_ml is not None}
    return {
        "patients_by_origin": {origin: len(by_origin[origin]) for origin in sorted(by_origin)},
        "assisted_patients": len(assisted),
        "patients_with_volumes": len(with_volumes),
        "agreement": as_json_types(asdict(dataset.agreement)) if dataset.agreement else None,
    }


def _compressions_from(cases: list[PreparedCase]) -> dict[str, int]:
    """Count the patients whose compressions come from the dataset, and from the detector."""
    labelled = [case for case in cases if case.truth.phases and case.truth.phases.labelled]
    detected = [case for case in cases if case.truth.phases and not case.truth.phases.labelled]
    return {"dataset": len(_patients(labelled)), "detector": len(_patients(detected))}


def screen(
    dataset: Dataset, all_cases: list[PreparedCase], min_volume_ml: float | None = None
) -> ScreenedData:
    """Leave out what cannot be scored, join patients who share a recording, and warn of both.

    `min_volume_ml` is that with which the cases were prepared, and only goes into the findings.
    """
    cases = [case for case in all_cases if case.usable]
    if not cases:
        raise _nothing_to_score(dataset, all_cases)
    families = DisjointSet(case.patient for case in cases)
    for first, second in same_recordings([case.origin.fingerprint for case in cases]):
        families.merge(cases[first].patient, cases[second].patient)
    unaligned = _unaligned_recordings(all_cases)
    missing = _patients(all_cases) - _patients(cases) - {case["patient"] for case in unaligned}
    unlabelled = missing & _patients(filter(_is_unlabelled, all_cases))
    data = describe_data(dataset, all_cases)
    findings = {
        "left_out": sorted(missing - unlabelled),
        "twins": sorted(sorted(family) for family in families.subsets() if len(family) > 1),
        "unaligned": unaligned,
        "unlabelled": sorted(unlabelled),
        "references": describe_references(dataset, [(c.patient, c.reference) for c in cases]),
        "compressions_from": _compressions_from(cases),
        "min_volume_ml": min_volume_ml,
        "small_ventilations": sum(case.truth.small_breaths for case in all_cases),
    }
    for line in data_warnings(findings, data):
        warn(line)
    cases = [replace(case, family=min(families.subset(case.patient))) for case in cases]
    return ScreenedData(cases, data_digest(all_cases), data, findings)


def check_apart(cases: list[PreparedCase], external: list[PreparedCase]) -> None:
    """Refuse a recording that is in both datasets. Only warn of a name that is in both."""
    both = cases + external
    for first, second in same_recordings([case.origin.fingerprint for case in both]):
        if first < len(cases) <= second:
            in_data, in_test = both[first].origin.recording, both[second].origin.recording
            alias = "" if in_data == in_test else f" (in DATA as {in_data})"
            raise VdnetError(
                f"{in_test} is in both DATA and --test{alias}, "
                "so the test would not be external, even on another interval. "
                "Remove it from one of them."
            )
    if shared := sorted(_patients(cases) & _patients(external)):
        warn(
            f"DATA and --test share {counted(len(shared), 'patient name')}, such as {shared[0]}. "
            "If they are the same people, the external scores are too kind."
        )


def seen_in_training(
    provenance: Mapping[str, Any], cases: Sequence[PreparedCase]
) -> list[str] | None:
    """List the patients whose recordings a detector learnt from; None if its file does not say."""
    seen = recognise(provenance, (case.origin.fingerprint for case in cases))
    if seen is None:
        return None
    return sorted({case.patient for case, known in zip(cases, seen, strict=True) if known})


def prior_exposure(
    provenances: Mapping[str, Mapping[str, Any]], data: ScreenedData
) -> dict[str, Any]:
    """Return the summary's entries on whether each named model's file was trained on this data.

    Returns:
        `seen_by`, the patients that each model has seen, and `training_unknown`, the models whose
        files do not say. If such a file's description matches the data, its model is in `seen_by`
        instead, with an empty list.
    """
    seen = {name: seen_in_training(each, data.cases) for name, each in provenances.items()}
    without_record = [name for name in seen if seen[name] is None]
    likely = [name for name in without_record if may_have_seen(provenances[name], data.data)]
    return {
        "seen_by": {name: seen[name] or [] for name in seen if seen[name] or name in likely},
        "training_unknown": [name for name in without_record if name not in likely],
    }
