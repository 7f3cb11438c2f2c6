"""Before anything is scored: which cases cannot be, and which recordings were seen elsewhere."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from vdnet.dataset import Dataset
from vdnet.errors import VdnetError, warn
from vdnet.harness.data.data_warnings import HOW_TO_LABEL, HOW_TO_SET_THE_CLOCK, data_warnings
from vdnet.harness.data.fingerprints import may_have_seen, recognise, remember, same_recordings
from vdnet.harness.data.prepare import LEAST_SCORED_S, PreparedCase, data_digest, describe_data
from vdnet.recording import Reference, covered_s
from vdnet.storage import as_json_types
from vdnet.words import counted


@dataclass(frozen=True, eq=False)
class ScreenedData:
    """A dataset that is ready to be scored.

    Attributes:
        cases: The cases that can be scored.
        digest: A fingerprint of all cases, those left out too.
        data: A description for model cards, which names nobody.
        left_out: The patients with no usable signal or reference.
        twins: The groups of patients who share a recording.
        details: What else the summary says of the references and the compressions.
    """

    cases: list[PreparedCase]
    digest: str
    data: dict[str, Any]
    left_out: list[str]
    twins: list[list[str]]
    details: dict[str, Any] = field(default_factory=dict)

    def findings(self) -> dict[str, Any]:
        """The entries that a summary has about the dataset, beside `data`."""
        return {"left_out": self.left_out, "twins": self.twins, **self.details}


def _patients(cases: Iterable[PreparedCase]) -> set[str]:
    return {case.patient for case in cases}


def _unlabelled(case: PreparedCase) -> bool:
    """Whether the case comes from a label folder in which nobody has looked at it yet."""
    start_s, end_s = case.whole.span_s
    labelled_s = end_s - start_s - covered_s(case.reference.unscored_s, start_s, end_s)
    return case.reference.edited and labelled_s < LEAST_SCORED_S


def _unaligned(cases: Iterable[PreparedCase]) -> list[dict[str, str]]:
    """The recordings whose flow log's clock could not be set, each with the reason."""
    found = {(c.patient, c.recording): c.reference.unaligned_because for c in cases}
    return [
        {"patient": patient, "recording": recording, "reason": reason}
        for (patient, recording), reason in found.items()
        if reason
    ]


def _nothing_to_score(dataset: Dataset, every: list[PreparedCase]) -> VdnetError:
    if unaligned := _unaligned(every):
        first = unaligned[0]
        return VdnetError(
            f"Nothing of {dataset.description} can be scored: the flow log's clock could not be "
            f"set for {counted(len(unaligned), 'recording')}. For {first['recording']}: "
            f"{first['reason'].rstrip('.')}. {HOW_TO_SET_THE_CLOCK}"
        )
    if any(map(_unlabelled, every)):
        return VdnetError(f"Nothing of {dataset.description} is labelled yet. {HOW_TO_LABEL}")
    return VdnetError(
        f"No patient of {dataset.description} has time with both a usable signal and a "
        "reference. `vdnet info` shows a recording's faults."
    )


def describe_references(
    dataset: Dataset, references: Sequence[tuple[str, Reference]]
) -> dict[str, Any]:
    """The summary's entry `references`, from each scored case's patient and reference."""
    origins = sorted({reference.origin for _, reference in references})
    return {
        "patients_by_origin": {
            origin: len({name for name, each in references if each.origin == origin})
            for origin in origins
        },
        "assisted_patients": len({name for name, each in references if each.assisted}),
        "patients_with_volumes": len(
            {name for name, each in references if each.tidal_ml is not None}
        ),
        "agreement": as_json_types(asdict(dataset.agreement)) if dataset.agreement else None,
    }


def _compressions_from(cases: list[PreparedCase]) -> dict[str, int]:
    """How many patients have compressions from the dataset, and how many from the detector."""
    return {
        source: len(_patients(c for c in cases if c.phases and c.phases.labelled == labelled))
        for source, labelled in (("dataset", True), ("detector", False))
    }


def _families(cases: list[PreparedCase]) -> DisjointSet:
    """The patients, with those who share a recording joined."""
    families = DisjointSet(case.patient for case in cases)
    for first, second in same_recordings([case.marks for case in cases]):
        families.merge(cases[first].patient, cases[second].patient)
    return families


def screen(
    dataset: Dataset, every: list[PreparedCase], min_volume_ml: float | None = None
) -> ScreenedData:
    """Leave out what cannot be scored, join patients who share a recording, and warn of both.

    Args:
        dataset: The dataset that the cases come from.
        every: All its cases.
        min_volume_ml: The least volume with which they were prepared, for the summary.
    """
    if not (cases := [case for case in every if case.usable]):
        raise _nothing_to_score(dataset, every)
    families, unaligned = _families(cases), _unaligned(every)
    missing = _patients(every) - _patients(cases) - {case["patient"] for case in unaligned}
    unlabelled = missing & _patients(filter(_unlabelled, every))
    screened = ScreenedData(
        cases=[replace(case, family=min(families.subset(case.patient))) for case in cases],
        digest=data_digest(every),
        data=describe_data(dataset, every),
        left_out=sorted(missing - unlabelled),
        twins=sorted(sorted(family) for family in families.subsets() if len(family) > 1),
        details={
            "unaligned": unaligned,
            "unlabelled": sorted(unlabelled),
            "references": describe_references(dataset, [(c.patient, c.reference) for c in cases]),
            "compressions_from": _compressions_from(cases),
            "min_volume_ml": min_volume_ml,
            "small_ventilations": sum(case.small_breaths for case in every),
        },
    )
    for line in data_warnings(screened.findings(), screened.data):
        warn(line)
    return screened


def check_apart(cases: list[PreparedCase], external: list[PreparedCase]) -> None:
    """Refuse a recording that is in both datasets. A shared name may be chance, and only warns."""
    both = cases + external
    for first, second in same_recordings([case.marks for case in both]) if external else ():
        if first < len(cases) <= second:
            in_data, in_test = both[first].recording, both[second].recording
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


def training_marks(
    cases: Sequence[PreparedCase], start: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """The entry of a provenance by which `seen_in_training` knows these recordings again.

    `start` is the provenance of a detector whose weights the training started from.
    """
    return remember((case.marks for case in cases if case.usable), start)


def seen_in_training(
    provenance: Mapping[str, Any], cases: Sequence[PreparedCase]
) -> list[str] | None:
    """The patients with a recording that a detector learnt from; None if its file does not say."""
    seen = recognise(provenance, (case.marks for case in cases))
    if seen is None:
        return None
    return sorted({case.patient for case, known in zip(cases, seen, strict=True) if known})


def prior_exposure(
    provenances: Mapping[str, Mapping[str, Any]], data: ScreenedData
) -> dict[str, Any]:
    """The summary's entries on whether models from detector files were trained on this data.

    `seen_by` lists the patients that each has seen. The list is empty for a file that does not
    say, but whose description matches the data. `training_unknown` names the other such files.
    """
    seen = {name: seen_in_training(each, data.cases) for name, each in provenances.items()}
    unmarked = [name for name in seen if seen[name] is None]
    likely = [name for name in unmarked if may_have_seen(provenances[name], data.data)]
    return {
        "seen_by": {name: seen[name] or [] for name in seen if seen[name] or name in likely},
        "training_unknown": [name for name in unmarked if name not in likely],
    }
