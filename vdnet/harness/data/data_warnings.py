"""The warnings about a dataset that go with its scores, in the terminal and in reports."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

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
