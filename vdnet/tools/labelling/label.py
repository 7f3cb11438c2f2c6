"""`vdnet label`: prepare a label folder, and list the recordings to label."""

from __future__ import annotations

import unicodedata
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from vdnet.data.io.reader import read
from vdnet.data.references.capnogram import check_options
from vdnet.detector.detector import as_detector
from vdnet.errors import VdnetError, warn
from vdnet.runtime.progress import track
from vdnet.runtime.workers import Failure, run_tasks
from vdnet.tools.labelling.annotate import AnnotationOptions
from vdnet.tools.labelling.folder import LabelFolder, Role
from vdnet.tools.labelling.manifest import Entry, add_to_manifest, plan_entries
from vdnet.tools.labelling.page import render_offline_editor
from vdnet.tools.labelling.worklist import Worklist

_MAX_NAME_BYTES = 80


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

    Args:
        source: A recording, a folder of them, or a manifest.
        out: The label folder, which is made if it is not there.
        role: Who is labelling, and how.
        options: How to read the recordings, their CO2 and their flow logs, and which detector
            assists.
        flow_log: The flow log of `source`, if that is one recording.
        recursive: Whether to search the subfolders of `source`.
        jobs: How many cores read the new recordings. By default, all.
    """
    role = replace(role, annotator=_checked_name(role.annotator))
    check_options(options.rule, options.delay)
    if options.model and not role.assisted:
        raise VdnetError("Blind labelling uses no detector. Add --assisted, or leave out --model.")
    if flow_log and source.is_dir():
        raise VdnetError("--reference is for one recording. List a folder's logs in a manifest.")
    detector = as_detector(options.model) if role.assisted else None
    folder = LabelFolder(out)
    with folder.locked():
        entries = plan_entries(source, out, options.reading, recursive, options.offset, flow_log)
        entries = _import_recordings(entries, folder, jobs)
        add_to_manifest([entry for entry in entries if entry.is_new], out)
        folder.publish(entry.name for entry in entries)
    if flow_log:
        logs = [folder.flow_log(entry.name) for entry in entries if entry.flow_log_row]
        if all(log is None for log in logs):
            raise VdnetError(f"Cannot use {flow_log} as the flow log of {source}.")
    if role.settling:
        _require_two_annotators(folder, entries)
    else:
        _warn_if_new_annotator(role, folder, entries)
    rows = {entry.name: entry.row for entry in entries}
    return Worklist(folder, role, rows, detector, options.rule, options.delay)


def warm_up(worklist: Worklist) -> None:
    """Load the libraries and the compiled filters now, so that the first page opens at once."""
    with warnings.catch_warnings(), suppress(VdnetError):
        warnings.simplefilter("ignore")  # The page shows them.
        render_offline_editor(worklist.draft(next(iter(worklist.rows))), "", "")


def _checked_name(annotator: str) -> str:
    name = unicodedata.normalize("NFC", annotator.strip())
    if not name.isprintable() or len(name.casefold().encode()) > _MAX_NAME_BYTES:
        raise VdnetError("Give --annotator a short name, with no tabs or line breaks.")
    return name


def _require_two_annotators(folder: LabelFolder, entries: list[Entry]) -> None:
    if not any(len(folder.annotators(entry.name)) == 2 for entry in entries):
        raise VdnetError(
            f"No recording in {folder.path} has the labels of two annotators. Each runs vdnet "
            "label with their own --annotator NAME first."
        )


def _warn_if_new_annotator(role: Role, folder: LabelFolder, entries: list[Entry]) -> None:
    """Warn a new annotator, since a mistyped or forgotten name would turn one person into two."""
    if folder.labels_path("", role).parent.is_dir():
        return
    others = {labels.display_name for entry in entries for labels in folder.annotators(entry.name)}
    if others:
        warn(
            "You are a new annotator here, and start afresh. To go on with the labels of "
            f"{' or '.join(sorted(others))}, give that name with --annotator."
        )


def _import_recordings(entries: list[Entry], folder: LabelFolder, jobs: int | None) -> list[Entry]:
    """Read the recordings that the folder lacks files for, and leave out those that fail."""
    waiting = [
        entry
        for entry in entries
        if entry.is_new or entry.flow_log_row or not folder.reference_path(entry.name).is_file()
    ]
    running = run_tasks(_import_recording, folder, waiting, jobs=jobs)
    failures = {
        waiting[index].name: result.message
        for index, result in track(running, "Reading recordings", len(waiting))
        if isinstance(result, Failure)
    }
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
