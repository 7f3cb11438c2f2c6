"""`vdnet annotate`: references and their offline editors, for one recording or for a folder."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from vdnet.data.datasets.opening import find_manifest
from vdnet.data.io.files import plain_name
from vdnet.data.io.reader import NoCapnogram, Reading, SignalFile
from vdnet.data.references.capnogram import check_options
from vdnet.data.references.files import (
    align_reference,
    read_origin,
    read_reference,
    unscored_path,
    write_reference,
)
from vdnet.detector.detector import as_detector
from vdnet.errors import VdnetError, warn
from vdnet.recording import FLOW_LOG, LABELLING_STEPS, MARK_SOURCES, Capnogram, Recording, Reference
from vdnet.runtime.claims import claim_file, claim_folder, refuse_inputs
from vdnet.runtime.progress import track
from vdnet.runtime.storage import write_text
from vdnet.runtime.workers import Failure, run_tasks
from vdnet.tools.labelling.draft import Draft, make_draft
from vdnet.tools.labelling.folder import REFERENCE_SUFFIX, LabelFolder
from vdnet.tools.labelling.manifest import MANIFEST, Entry, add_to_manifest, plan_entries
from vdnet.tools.labelling.page import render_offline_editor

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class AnnotationOptions:
    """The options of `annotate` and `label` that apply to every recording.

    Args:
        reading: How to read it.
        rule: How breaths are found in its CO2.
        delay: How late its CO2 is, in seconds, or "auto".
        model: The detector whose opinion the editor shows. By default, the shipped one.
        offset: The seconds to add to its flow log's times, or "auto".
    """

    reading: Reading
    rule: str
    delay: str
    model: Path | None
    offset: str | None = None


def annotate_file(
    path: Path,
    options: AnnotationOptions,
    *,
    out: Path | None,
    page: Path | None,
    plot: Path | None,
    reference_file: Path | None,
    overwrite: bool,
) -> tuple[Reference, str]:
    """Find one recording's breaths, write the outputs, and return the breaths and a summary.

    Args:
        path: The recording.
        options: How to read it and find its breaths.
        out: Where the reference goes. With neither this nor `page`, it is printed.
        page: Where the offline editor goes.
        plot: Where a picture of the breaths over the signals goes.
        reference_file: A flow log or a reference to take the breaths from, in place of the CO2.
        overwrite: Whether outputs may be replaced. A reference that a person saved never is.
    """
    outputs = [out, page, plot, unscored_path(out) if out else None]
    inputs = [
        path,
        options.model,
        reference_file,
        unscored_path(reference_file) if reference_file else None,
    ]
    _check_arguments(options, page, plot, reference_file)
    _check_outputs_differ(path, out, outputs)
    with ExitStack() as claims:
        for file in outputs:
            claims.enter_context(claim_file(file, overwrite, inputs))
        keep_out = _must_keep(out, reference_file)
        if keep_out:
            reference_file = out

        source = _read_signals(
            path, options.reading, needs_co2=page is None and reference_file is None
        )
        if reference_file is None:
            draft = _draft_from_signals(source, options, plot, path, detect=page is not None)
            reference, summary = draft.reference, _summarise(draft, path)
        elif isinstance(source, Recording):
            reference, summary = align_reference(
                reference_file, source, path, offset_s=options.offset, plot=plot
            )
            if page is not None:
                log = reference if reference.origin == FLOW_LOG else None
                draft = _assisted_draft(source, options, options.delay, reference, log)
        else:
            raise VdnetError(
                f"{reference_file} needs a recording with impedance. Open the file in the editor "
                "instead."
            )

        if not keep_out and (out is not None or page is None):
            write_reference(out, reference)
        if page is not None:
            saves_as = _download_name(path, out, reference_file, reference)
            write_text(page, render_offline_editor(draft, path.name, saves_as))
    return reference, summary


def _must_keep(out: Path | None, reference_file: Path | None) -> bool:
    """Whether `out` holds a person's edits, which are then shown and not replaced."""
    if out is None or not _is_edited(out):
        return False
    if reference_file is not None:
        raise VdnetError(f"{out} was saved by the editor. Delete it, or choose another --out.")
    warn(f"{out} was saved by the editor, so it is kept. To start again, delete it.")
    return True


def _summarise(draft: Draft, path: Path) -> str:
    count = f"{path.name}: {len(draft.reference)} breaths"
    if draft.reference.origin == "capnogram":
        return f"{count}; delay {draft.delay_s:.2f} s removed."
    return f"{count}."


def _download_name(
    path: Path, out: Path | None, reference_file: Path | None, reference: Reference
) -> str:
    """Return the name under which the offline editor saves its CSV."""
    if out is not None:
        return f"{out.stem}.csv"
    # A flow log is on another clock, so the editor's CSV must not take its place.
    if reference_file is not None and reference.origin != FLOW_LOG:
        return f"{reference_file.stem}.csv"
    return plain_name(path).stem + REFERENCE_SUFFIX


def _check_arguments(
    options: AnnotationOptions, page: Path | None, plot: Path | None, reference_file: Path | None
) -> None:
    check_options(options.rule, options.delay)
    if plot is not None and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise VdnetError(
            f"Cannot draw {plot}. Use a name that ends in {', '.join(_PLOT_SUFFIXES)}."
        )
    if page is not None and page.suffix.lower() not in (".html", ".htm"):
        raise VdnetError(f"A browser would not open {page}. Use a name that ends in .html.")
    if page is None and options.model:
        raise VdnetError("--model is for the editor. Add --page FILE.html.")
    if reference_file is None and options.offset is not None:
        raise VdnetError(
            "--offset is for a flow log. Name it with --reference; for CO2, use --delay."
        )


def _check_outputs_differ(path: Path, out: Path | None, outputs: list[Path | None]) -> None:
    if out is not None and out.exists() and path.exists() and out.samefile(path):
        raise VdnetError(f"{out} is the recording itself. Choose another --out.")
    resolved = [file.resolve() for file in outputs if file]
    if len(set(resolved)) < len(resolved):
        raise VdnetError("--out, --page and --plot must each name a file of their own.")


def _is_edited(path: Path) -> bool:
    """Whether a file is a reference that a person saved in the editor."""
    try:
        return any(step in LABELLING_STEPS for step in read_origin(path).split(" + "))
    except VdnetError:
        return False


def _read_signals(path: Path, reading: Reading, needs_co2: bool) -> Recording | Capnogram:
    """Read the recording, or only its CO2 if it has no impedance."""
    opened = SignalFile.open(path, reading.fs)
    capnogram = None
    try:
        capnogram = opened.capnogram(reading.co2_channel)
    except NoCapnogram as error:
        if needs_co2:
            raise VdnetError(f"{error} To mark the breaths yourself, use vdnet label.") from None
    try:
        return opened.recording(reading.channel, reading.co2_channel, reading.invert)
    except VdnetError as error:
        if reading.channel is not None or capnogram is None:
            raise
        if any(other.label.impedance_rank for other in opened.channels):
            warn(f"{error} Going on with the CO2 alone.")
        return capnogram


def _draft_from_signals(
    source: Recording | Capnogram,
    options: AnnotationOptions,
    plot: Path | None,
    path: Path,
    detect: bool,
) -> Draft:
    """Take the breaths from the CO2. With `detect`, the detector stands in for missing CO2."""
    if plot is not None and isinstance(source, Recording) and source.capnogram is None:
        raise VdnetError(f"{path} has no CO2 to draw. Leave out --plot, and use the page.")
    if detect and isinstance(source, Recording):
        draft = _assisted_draft(source, options, options.delay, None, None)
    else:
        draft = make_draft(source, options.rule, options.delay)
    if plot is not None:
        from vdnet.data.references.plots import plot_reference

        plot_reference(plot, source, draft.reference, draft.delay_s, path.name)
    return draft


def _assisted_draft(
    recording: Recording,
    options: AnnotationOptions,
    delay: float | str,
    earlier: Reference | None,
    flow_log: Reference | None,
) -> Draft:
    """Make a draft that also shows the detector's opinion."""
    detection = as_detector(options.model).detect(recording)
    return make_draft(
        recording, options.rule, delay, earlier=earlier, flow_log=flow_log, detection=detection
    )


def annotate_folder(
    source: Path,
    out: Path,
    options: AnnotationOptions,
    *,
    recursive: bool,
    overwrite: bool,
    jobs: int | None,
) -> list[tuple[Entry, Failure | None]]:
    """Give each recording a reference, an offline editor and a row in the manifest of `out`.

    What `out` has already stays, and every page is written anew to show its reference.

    Args:
        source: The folder of recordings.
        out: The label folder.
        options: How to read the recordings and find their breaths.
        recursive: Whether to search the subfolders of `source`.
        overwrite: Whether to make anew the references that no person has saved.
        jobs: How many cores to use. By default, all.

    Returns:
        Each recording, with the reason if it failed.
    """
    check_options(options.rule, options.delay)
    as_detector(options.model)
    is_label_folder = out.is_dir() and find_manifest(out) is not None
    with claim_folder(out, overwrite or is_label_folder):
        entries = plan_entries(source, out, options.reading, recursive, options.offset)
        inputs = [options.model, *(entry.row.recording for entry in entries)]
        refuse_inputs(out, inputs, [MANIFEST, f"*{REFERENCE_SUFFIX}", "*.html"])
        running = run_tasks(
            _annotate_one, (options, LabelFolder(out), overwrite), entries, jobs=jobs
        )
        failures = dict(track(running, "Annotating", len(entries)))
        results = [(entry, failures[at]) for at, entry in enumerate(entries)]
        added = [entry for entry, failure in results if entry.is_new and failure is None]
        add_to_manifest(added, out)
    return results


def _annotate_one(job: tuple[AnnotationOptions, LabelFolder, bool], entry: Entry) -> None:
    """Write the reference and the page of one recording of a folder, in a worker."""
    options, folder, overwrite = job
    row, path = entry.row, folder.reference_path(entry.name)
    recording = _read_signals(row.recording, row.reading, needs_co2=False)
    if not isinstance(recording, Recording):
        raise VdnetError(f"{row.recording} has CO2 but no impedance, so a benchmark cannot use it.")
    entry.store_flow_log(folder, recording)
    earlier = read_reference(path, recording) if folder.has_reference(entry.name) else None
    if earlier is not None and overwrite:
        if earlier.origin in MARK_SOURCES:
            folder.back_up_reference(entry.name)  # It may have been corrected in a spreadsheet.
            earlier = None
        else:
            warn(f"{path} is a person's work, so it is kept. To start again, delete it.")
    delay = options.delay if row.delay_s is None else row.delay_s
    draft = _assisted_draft(recording, options, delay, earlier, folder.flow_log(entry.name))
    if earlier is None and not folder.annotators(entry.name):
        write_reference(path, draft.reference, list_unscored=False)
    page = render_offline_editor(draft, row.recording.name, path.name)
    write_text(folder.path / f"{entry.name}.html", page)
