"""`vdnet label`: the recordings that one person has to label or settle, and how far each is."""

from __future__ import annotations

import unicodedata
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.datasets.intervals import Interval
from vdnet.data.io.reader import read
from vdnet.data.references.files import read_reference
from vdnet.detector.detector import Detector, as_detector
from vdnet.errors import VdnetError, warn
from vdnet.recording import Reference, subtract_spans
from vdnet.tools.labelling.editor import (
    AnnotationOptions,
    Draft,
    make_draft,
    render_offline_editor,
    signal_id,
)
from vdnet.tools.labelling.folder import LabelFolder, Role
from vdnet.tools.labelling.labels import Labels, as_spans, join_origins
from vdnet.tools.labelling.manifest import Entry, add_to_manifest, for_each_entry, plan_entries
from vdnet.words import counted

_MAX_NAME_BYTES = 80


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


@dataclass(frozen=True)
class Worklist:
    """The work of one role in a label folder.

    Args:
        folder: Where the labels are.
        role: Who is labelling, and how.
        rows: A manifest row for each recording, by the name of its labels.
        detector: The detector that assists. It is None in blind labelling.
        options: How breaths are found in the CO2, and how late that is where a row does not say.
    """

    folder: LabelFolder
    role: Role
    rows: dict[str, Interval]
    detector: Detector | None
    options: AnnotationOptions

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
        counts = self.folder.comparison(name).counts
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
        earlier, delay_s, log = None, row.delay_s, self.folder.flow_log(name)
        if (saved := self.folder.labels(name, self.role)) is not None:
            earlier, delay_s = saved.to_reference(), saved.delay
        elif not self.folder.annotators(name) and self.folder.has_reference(name):
            external = read_reference(self.folder.reference_path(name), recording)
            earlier = None if external.origin == "detector" and not self.detector else external
        return make_draft(
            recording, self.options, self.detector, delay_s=delay_s, earlier=earlier, flow_log=log
        )

    def warm_up(self) -> None:
        """Load the libraries and the compiled filters now, so that the first page opens at once."""
        with warnings.catch_warnings(action="ignore"), suppress(VdnetError):  # The page shows them.
            render_offline_editor(self.draft(next(iter(self.rows))), "", "")

    def open(self, name: str) -> tuple[Draft, Labels, dict[str, Any]]:
        """Return a recording's signals, the labels to edit, and more data for the page's script."""
        self.folder.check_annotator(name, self.role)
        # Taken first, so that a save in the meantime makes this page outdated, not the save.
        extra: dict[str, Any] = {"revision": self.folder.revision(name, self.role)}
        annotators = self.folder.annotators(name)
        draft = self.draft(name)
        if self.role.settling:
            labels, extra["comparison"] = self._to_settle(name)
        else:
            labels = self.folder.labels(name, self.role) or self._first_labels(name, draft)
        if not np.allclose(labels.span, draft.span, atol=1, rtol=0):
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
        if not self.role.settling:
            self._warn_of_displacing(name)
        if annotators and self.folder.has_external_reference(name):
            warn(
                f"{self.folder.reference_path(name).name} was changed outside vdnet label, and "
                "this page does not show that. Your next edit moves it to the folder `replaced`."
            )
        return draft, labels, extra

    def _first_labels(self, name: str, draft: Draft) -> Labels:
        reference, span = draft.reference, draft.span
        if self.folder.has_finished_external_labels(name):
            # Someone has been through these, and nothing shows that they did so blind.
            origin = join_origins(reference.origin, "" if reference.edited else "editor")
            labels = Labels.from_reference(reference, span, draft.delay_s)
            return labels.model_copy(update={"checked": [span], "origin": origin})
        if reference.origin == "capnogram" and not len(reference):  # As good as no CO2.
            reference = Reference(np.empty(0))
        return Labels.from_reference(reference, span, draft.delay_s)

    def _warn_of_displacing(self, name: str) -> None:
        own = self.folder.labels(name, self.role)
        others = [labels for labels in self.folder.all_annotators(name) if labels != own]
        unnamed = [labels for labels in others if labels.checked and not labels.annotator]
        if unnamed and sum(bool(labels.checked) for labels in others) >= 2:
            warn(
                "A recording takes two annotators, so your labels replace those that were made "
                f"without --annotator ({_describe_progress(unnamed)}). Their file is kept."
            )

    def _to_settle(self, name: str) -> tuple[Labels, dict[str, Any]]:
        comparison = self.folder.comparison(name)
        annotators = comparison.annotators
        if comparison.lapsed:
            warn(
                f"{counted(comparison.lapsed, 'earlier decision')} lapsed, because an annotator "
                "has since changed the labels there."
            )
        scored_s = as_spans([span for labels in annotators for span in labels.scored_s.tolist()])
        return comparison.joint, {
            "names": [labels.display_name for labels in annotators],
            "marks": [labels.to_reference().peak_s for labels in annotators],
            "disagreements": comparison.disagreements,
            "unchecked": comparison.agreed.unchecked_s,
            "unlabelled": subtract_spans(as_spans(comparison.agreed.checked), scored_s),
        }


def _describe_progress(annotators: list[Labels]) -> str:
    return ", ".join(
        f"{labels.display_name} {int(100 * labels.checked_share)}%" for labels in annotators
    )


def open_worklist(
    source: Path,
    out: Path,
    role: Role,
    options: AnnotationOptions,
    *,
    flow_log: Path | None = None,
    recursive: bool = False,
    jobs: int | None = None,
) -> Worklist:
    """Add the recordings of `source` to the label folder `out`, and list all that it then has.

    `out` is made if it is not there. For `source` and `flow_log`, see `plan_entries`.
    """
    role = replace(role, annotator=_checked_name(role.annotator))
    if options.model and not role.assisted:
        raise VdnetError("Blind labelling uses no detector. Add --assisted, or leave out --model.")
    if flow_log and source.is_dir():
        raise VdnetError("--reference is for one recording. List a folder's logs in a manifest.")
    detector = as_detector(options.model) if role.assisted else None
    folder = LabelFolder(out)
    with folder.locked():
        planned = plan_entries(source, out, options, recursive, flow_log)
        entries = _import_recordings(planned, folder, jobs)
        add_to_manifest(entries, out)
        listed = {entry.name: entry.row for entry in planned}
        folder.place_copied_labels(listed, cache(lambda name: _signal_of(listed[name])))
        damaged = folder.publish(entry.name for entry in entries)
    for problem in damaged.values():
        warn(f"{problem.rstrip('.')}. Until that is mended, its reference stays as it is.")
    annotators = [folder.annotators(each.name) for each in entries if each.name not in damaged]
    if flow_log:
        logs = [folder.flow_log(entry.name) for entry in entries if entry.flow_log_row]
        if all(log is None for log in logs):
            raise VdnetError(f"Cannot use {flow_log} as the flow log of {source}.")
    if not role.settling:
        _warn_if_new_annotator(role, folder, annotators)
    elif not any(len(pair) == 2 for pair in annotators):
        raise VdnetError(
            f"No recording in {out} has the labels of two annotators. Each runs vdnet label with "
            "their own --annotator NAME first."
        )
    rows = {entry.name: entry.row for entry in entries}
    return Worklist(folder, role, rows, detector, options)


def _checked_name(annotator: str) -> str:
    name = unicodedata.normalize("NFC", annotator.strip())
    if not name.isprintable() or len(name.casefold().encode()) > _MAX_NAME_BYTES:
        raise VdnetError("Give --annotator a short name, with no tabs or line breaks.")
    return name


def _warn_if_new_annotator(role: Role, folder: LabelFolder, annotators: list[list[Labels]]) -> None:
    """Warn a new annotator, since a mistyped or forgotten name would turn one person into two."""
    if folder.labels_path("", role).parent.is_dir():
        return
    others = {labels.display_name for pair in annotators for labels in pair}
    if others:
        warn(
            "You are a new annotator here, and start afresh. To go on with the labels of "
            f"{' or '.join(sorted(others))}, give that name with --annotator."
        )


def _signal_of(row: Interval) -> str:
    with warnings.catch_warnings(action="ignore"), suppress(VdnetError):  # Its page shows them.
        return signal_id(read(row.recording, **vars(row.reading)))
    return ""


def _import_recordings(entries: list[Entry], folder: LabelFolder, jobs: int | None) -> list[Entry]:
    """Read the recordings that the folder lacks files for, and leave out those that fail."""
    waiting = [
        entry
        for entry in entries
        if entry.is_new or entry.flow_log_row or not folder.reference_path(entry.name).is_file()
    ]
    _, failed = for_each_entry(_import_recording, folder, waiting, "Reading recordings", jobs)
    failures = {entry.name: why for entry, why in failed}
    usable = [entry for entry in entries if entry.name not in failures]
    if not usable:
        raise VdnetError(" ".join(["There is no recording to label.", *failures.values()][:2]))
    for message in failures.values():
        warn(f"Left out: {message}")
    return usable


def _import_recording(folder: LabelFolder, entry: Entry) -> None:
    """Store a recording's flow log, and give it a blank reference if it has none."""
    recording = read(entry.row.recording, **vars(entry.row.reading))
    entry.store_flow_log(folder, recording)
    if not folder.reference_path(entry.name).is_file():
        folder.write_unlabelled(entry.name, recording)
