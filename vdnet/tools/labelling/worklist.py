"""The recordings that one person has to label or settle: how far each is, and its editor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.datasets.intervals import Interval
from vdnet.data.io.reader import read
from vdnet.data.references.files import read_reference
from vdnet.detector.detector import Detector
from vdnet.errors import VdnetError, warn
from vdnet.recording import Recording, Reference, subtract_spans
from vdnet.tools.labelling.comparison import compare
from vdnet.tools.labelling.draft import Draft, make_draft
from vdnet.tools.labelling.folder import LabelFolder, Role
from vdnet.tools.labelling.labels import Labels, join_origins
from vdnet.tools.labelling.page import editor_span


@dataclass(frozen=True)
class Progress:
    """A row of the worklist.

    Args:
        share: How much has been looked at or settled, from 0 to 1.
        status: The same in words.
        others: How far the other annotators are, in words.
    """

    share: float
    status: str
    others: str = ""

    @property
    def done(self) -> bool:
        return self.share >= 1


@dataclass(frozen=True)
class Worklist:
    """The work of one role in a label folder.

    Args:
        folder: Where the labels are.
        role: Who is labelling, and how.
        rows: A manifest row for each recording, by the name of its labels.
        detector: The detector that assists. It is None in blind labelling.
        rule: How breaths are found in the CO2.
        delay: How late the CO2 is, for rows that do not say.
    """

    folder: LabelFolder
    role: Role
    rows: dict[str, Interval]
    detector: Detector | None
    rule: str
    delay: str

    def title(self, name: str) -> str:
        """Return the recording's file name, with its folder if another has the same name."""
        path = self.rows[name].recording
        namesakes = sum(row.recording.name == path.name for row in self.rows.values())
        return str(Path(*path.parts[-2:])) if namesakes > 1 else path.name

    def progress(self, name: str) -> Progress:
        try:
            annotators = self.folder.annotators(name)
            if self.role.settling:
                return self._settling_progress(name, annotators)
            return self._labelling_progress(name, annotators)
        except VdnetError as error:
            return Progress(0, str(error))

    def _labelling_progress(self, name: str, annotators: list[Labels]) -> Progress:
        labels = self.folder.labels(name, self.role)
        others = _describe_progress([other for other in annotators if other != labels])
        if labels is not None:
            share = labels.checked_share
            return Progress(share, "Done" if share >= 1 else "In progress", others)
        if self.folder.has_finished_external_labels(name):
            return Progress(1, "Done, outside vdnet label")
        return Progress(0, "Not started", others)

    def _settling_progress(self, name: str, annotators: list[Labels]) -> Progress:
        others = _describe_progress(annotators)
        if len(annotators) < 2:
            return Progress(0, "Needs two annotators", others)
        counts = compare(annotators[0], annotators[1], self.folder.decisions(name)).counts
        if counts.unsettled:
            share = 1 - counts.unsettled / counts.marked_by_one
            return Progress(share, f"{counts.unsettled} of {counts.marked_by_one} open", others)
        if counts.marked_by_one:
            return Progress(1, "Settled", others)
        return Progress(1, "No disagreements" if counts.marked_by_both else "No breaths", others)

    def draft(self, name: str) -> Draft:
        """Read a recording, and find what its labels would start as. This writes nothing."""
        row = self.rows[name]
        recording = read(row.recording, **vars(row.reading))
        delay: float | str = self.delay if row.delay_s is None else row.delay_s
        earlier = None
        saved = self.folder.labels(name, self.role)
        if saved is not None:
            earlier, delay = saved.to_reference(), saved.delay
        elif not self.folder.annotators(name):
            earlier = self._external_reference(name, recording)
        return make_draft(
            recording,
            self.rule,
            delay,
            earlier=earlier,
            flow_log=self.folder.flow_log(name),
            detection=None if self.detector is None else self.detector.detect(recording),
        )

    def _external_reference(self, name: str, recording: Recording) -> Reference | None:
        if not self.folder.has_reference(name):
            return None
        reference = read_reference(self.folder.reference_path(name), recording)
        return None if reference.origin == "detector" and self.detector is None else reference

    def open(self, name: str) -> tuple[Draft, Labels, dict[str, Any]]:
        """Return a recording's signals, the labels to edit, and more data for the page's script."""
        self.folder.refuse_third_annotator(name, self.role)
        # Taken first, so that a save in the meantime makes this page outdated, not the save.
        extra: dict[str, Any] = {"revision": self.folder.revision(name, self.role)}
        annotators = self.folder.annotators(name)
        draft = self.draft(name)
        if self.role.settling:
            labels, extra["comparison"] = self._to_settle(name, annotators)
        else:
            labels = self.folder.labels(name, self.role) or self._first_labels(name, draft)
        if not np.allclose(labels.span, editor_span(draft), atol=1, rtol=0):
            raise VdnetError(
                f"The labels of {name} are for {labels.span[0]:g} to {labels.span[1]:g} s, which "
                "is not the time that its recording covers. Check its row in the manifest."
            )
        if self.detector is not None:
            self.folder.record_assistance(name, self.role)
        elif labels.origin.startswith("detector"):
            raise VdnetError(
                "These labels started as a detector's breaths, so blind labelling cannot show "
                "them. Add --assisted to go on with them, or label afresh with another --out."
            )
        if annotators and self.folder.has_external_reference(name):
            warn(
                f"{self.folder.reference_path(name).name} was changed outside vdnet label, and "
                "this page does not show that. Your next edit moves it to the folder `replaced`."
            )
        return draft, labels, extra

    def _first_labels(self, name: str, draft: Draft) -> Labels:
        reference, span = draft.reference, editor_span(draft)
        if self.folder.has_finished_external_labels(name):
            # Someone has been through these, and nothing shows that they did so blind.
            origin = join_origins(reference.origin, "" if reference.edited else "editor")
            labels = Labels.from_reference(reference, span, draft.delay_s)
            return labels.model_copy(update={"checked": [span], "origin": origin})
        if reference.origin == "capnogram" and not len(reference):  # As good as no CO2.
            reference = Reference(np.empty(0))
        return Labels.from_reference(reference, span, draft.delay_s)

    def _to_settle(self, name: str, annotators: Sequence[Labels]) -> tuple[Labels, dict[str, Any]]:
        if len(annotators) < 2:
            raise VdnetError(
                "This recording needs the labels of two annotators before it can be settled. "
                "Each runs vdnet label with their own --annotator NAME."
            )
        comparison = compare(annotators[0], annotators[1], self.folder.decisions(name))
        whole_s = np.array([comparison.joint.span])
        return comparison.joint, {
            "names": [labels.display_name for labels in annotators],
            "marks": [labels.to_reference().peak_s for labels in annotators],
            "disagreements": comparison.disagreements,
            "unchecked": subtract_spans(whole_s, comparison.checked_by_either_s),
        }


def _describe_progress(annotators: Sequence[Labels]) -> str:
    return ", ".join(
        f"{labels.display_name} {int(100 * labels.checked_share)}%" for labels in annotators
    )
