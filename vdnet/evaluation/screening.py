"""Before anything is scored: who has no usable signal, and which recordings were seen elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from vdnet.dataset import Dataset
from vdnet.errors import VdnetError, warn
from vdnet.evaluation.marks import in_record, same_recordings, to_record
from vdnet.evaluation.prepare import Prepared, data_digest, describe_data

MARKS_KEY = "training_marks"
"""Where a detector's provenance has the marks of the recordings that it learnt from."""
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class Screened:
    """The cases that can be scored. `digest` is of all, and `data` names nobody."""

    cases: list[Prepared]
    digest: str
    data: dict[str, Any]
    left_out: list[str]
    twins: list[list[str]]

    def findings(self) -> dict[str, Any]:
        """What a summary says of it, beside `data`."""
        return {"left_out": self.left_out, "twins": self.twins}


def listed(names: Iterable[str], between: str = ", ") -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return between.join(names[:_MOST_NAMED]) + more


def cautions(findings: Mapping[str, Any], data: Mapping[str, Any]) -> list[str]:
    """What a reader of the scores must know about the data."""
    lines = []
    if left_out := findings.get("left_out"):
        lines.append(f"Left out, with no usable signal or reference: {listed(left_out)}.")
    if twins := findings.get("twins"):
        lines.append(
            "These patients share a recording, so they stay in one fold and count as one in "
            f"comparisons: {listed(map(' = '.join, twins), '; ')}."
        )
    if labelled := data.get("detector_labelled_patients"):
        lines.append(
            f"The references of {labelled} of {data['patients']} patients started as a detector's "
            "breaths. Whatever the correction missed counts as right, so these scores flatter "
            "that detector and models like it."
        )
    if seen := findings.get("seen_in_training"):
        lines.append(
            f"The detector was trained on recordings of {len(seen)} of these {data['patients']} "
            f"patients, so their scores are no test of it: {listed(seen)}."
        )
    for name, seen in findings.get("seen_by", {}).items():
        lines.append(
            f"{name} comes from a detector file that was trained on recordings of {len(seen)} of "
            f"these {data['patients']} patients, so its scores are no test of it: {listed(seen)}."
            if seen
            else f"{name} comes from a detector file that seems to have been trained on this "
            "dataset, so its scores are no test of it. The file is too old to tell for sure."
        )
    if unknown := findings.get("training_unknown"):
        lines.append(
            f"The detector file of {listed(unknown)} is too old to say which recordings it learnt "
            "from. If any of these were among them, its scores are too kind."
        )
    return lines


def screen(dataset: Dataset, every: list[Prepared], min_volume_ml: float | None = None) -> Screened:
    """Leave out what cannot be scored, join patients who share a recording, and say so."""
    if not (cases := [case for case in every if case.usable]):
        raise VdnetError(
            f"No patient of {dataset.description} has time with both a usable signal and a "
            "reference. `vdnet info` shows a recording's faults."
        )
    families = DisjointSet(case.patient for case in cases)
    for first, second in same_recordings([case.marks for case in cases]):
        families.merge(cases[first].patient, cases[second].patient)
    screened = Screened(
        [replace(case, family=min(families.subset(case.patient))) for case in cases],
        data_digest(every),
        describe_data(dataset, every),
        sorted({case.patient for case in every} - set(families)),
        sorted(sorted(family) for family in families.subsets() if len(family) > 1),
    )
    for line in cautions(screened.findings(), screened.data):
        warn(line)
    return screened


def check_apart(cases: list[Prepared], external: list[Prepared]) -> None:
    """No recording may be on both sides; a name on both sides may be chance."""
    both = cases + external
    for first, second in same_recordings([case.marks for case in both]) if external else ():
        if first < len(cases) <= second:
            own, other = both[first].recording, both[second].recording
            raise VdnetError(
                f"{other} is in both DATA and --test{f' (in DATA as {own})' * (own != other)}, "
                "so the test would not be external, even on another interval. "
                "Remove it from one of them."
            )
    if shared := sorted({case.patient for case in cases} & {case.patient for case in external}):
        warn(
            f"{len(shared)} patient names, such as {shared[0]}, are in both DATA and --test. "
            "If they are the same people, the external scores are too kind."
        )


def training_marks(cases: Sequence[Prepared], start: Mapping[str, Any] = {}) -> dict[str, str]:
    """The entry of a provenance by which `seen_in_training` knows these recordings again.

    `start` is the provenance of a detector whose weights the training started from.
    """
    marks = (case.marks for case in cases if case.usable)
    return {MARKS_KEY: to_record(marks, start.get(MARKS_KEY, ""))}


def seen_in_training(provenance: Mapping[str, Any], cases: Sequence[Prepared]) -> list[str] | None:
    """The patients with a recording that a detector learnt from; None if its file does not say."""
    try:
        seen = in_record(provenance[MARKS_KEY], (case.marks for case in cases))
    except (KeyError, TypeError, ValueError):
        return None
    return sorted({case.patient for case, known in zip(cases, seen, strict=True) if known})


def may_have_seen(provenance: Mapping[str, Any], data: Mapping[str, Any]) -> bool:
    """For a file with no marks of its training data: the same credit, or the same size."""
    trained_on = provenance.get("data", {})
    same_size = all(trained_on.get(key) == data[key] for key in ("patients", "ventilations"))
    return same_size or bool(data["credit"] and data["credit"] in trained_on.get("credit", ""))


def prior_exposure(provenances: Mapping[str, Mapping[str, Any]], data: Screened) -> dict[str, Any]:
    """Findings on the models that come from detector files.

    `seen_by` has the patients that each has seen; none where only its description gives it away.
    """
    seen = {name: seen_in_training(own, data.cases) for name, own in provenances.items()}
    unmarked = [name for name in seen if seen[name] is None]
    likely = [name for name in unmarked if may_have_seen(provenances[name], data.data)]
    return {
        "seen_by": {name: seen[name] or [] for name in seen if seen[name] or name in likely},
        "training_unknown": [name for name in unmarked if name not in likely],
    }
