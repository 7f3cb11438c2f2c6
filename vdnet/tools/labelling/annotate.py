"""`vdnet annotate`: references and their offline editors, for one recording or for a folder."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path, PurePosixPath

from vdnet.data.datasets.opening import find_manifest
from vdnet.data.io.files import plain_name
from vdnet.data.io.reader import NoCapnogram, Reading, SignalFile
from vdnet.data.references.files import (
    align_reference,
    read_reference,
    unscored_path,
    write_reference,
)
from vdnet.detector.detector import as_detector
from vdnet.errors import VdnetError, warn
from vdnet.recording import FLOW_LOG, LABELLING_STEPS, MARK_SOURCES, Capnogram, Recording, Reference
from vdnet.runtime.claims import claim_file, claim_folder, refuse_inputs
from vdnet.runtime.storage import write_text
from vdnet.tools.labelling.editor import AnnotationOptions, make_draft, render_offline_editor
from vdnet.tools.labelling.folder import REFERENCE_SUFFIX, LabelFolder, origin_if_readable
from vdnet.tools.labelling.manifest import (
    MANIFEST,
    Entry,
    add_to_manifest,
    for_each_entry,
    plan_entries,
)

_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def annotate_file(
    path: Path,
    options: AnnotationOptions,
    *,
    out: Path | None,
    page: Path | None,
    plot: Path | None,
    reference_file: Path | None,
    overwrite: bool,
) -> str:
    """Find one recording's breaths, write the outputs, and return a summary.

    Args:
        path: The recording.
        options: How to read it and find its breaths.
        out: Where the reference goes. With neither this nor `page`, it is printed.
        page: Where the offline editor goes.
        plot: Where a picture of the breaths over the signals goes.
        reference_file: A flow log or a reference to take the breaths from, in place of the CO2.
        overwrite: Whether outputs may be replaced. A reference that a person saved never is.
    """
    _check_arguments(options, page, plot, reference_file)
    outputs = [file for file in (out, page, plot, out and unscored_path(out)) if file]
    if len({file.resolve() for file in outputs}) < len(outputs):
        raise VdnetError("--out, --page and --plot must each name a file of their own.")
    inputs = [path, options.model, reference_file, reference_file and unscored_path(reference_file)]
    with ExitStack() as claims:
        for file in outputs:
            claims.enter_context(claim_file(file, overwrite, inputs))
        if keep_out := _must_keep(out, reference_file):
            reference_file = out
        source = _read_signals(path, options.reading, needs_co2=not (page or reference_file))
        detector = as_detector(options.model) if page else None
        if reference_file is None:
            if plot is not None and isinstance(source, Recording) and source.capnogram is None:
                raise VdnetError(f"{path} has no CO2 to draw. Leave out --plot, and use the page.")
            draft = make_draft(source, options, detector)
            reference = draft.reference
            summary = f"{path.name}: {len(reference)} breaths"
            from_co2 = reference.origin == "capnogram"
            summary += f"; delay {draft.delay_s:.2f} s removed." if from_co2 else "."
            if plot is not None:
                from vdnet.data.references.plots import plot_reference

                plot_reference(plot, source, reference, draft.delay_s, path.name)
        elif isinstance(source, Recording):
            reference, summary = align_reference(
                reference_file, source, path, offset_s=options.offset, plot=plot
            )
            if page is not None:
                log = reference if reference.origin == FLOW_LOG else None
                draft = make_draft(source, options, detector, earlier=reference, flow_log=log)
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
    return summary + _unscored_note(reference, out, page)


def _must_keep(out: Path | None, reference_file: Path | None) -> bool:
    """Whether `out` holds a person's edits, which are then shown and not replaced."""
    if out is None or set(origin_if_readable(out).split(" + ")).isdisjoint(LABELLING_STEPS):
        return False
    if reference_file is not None:
        raise VdnetError(f"{out} was saved by the editor. Delete it, or choose another --out.")
    warn(f"{out} was saved by the editor, so it is kept. To start again, delete it.")
    return True


def _unscored_note(breaths: Reference, out: Path | None, page: Path | None) -> str:
    """Say how much time is not scored and where it is listed; "" if all is scored."""
    unscored_s = sum(end_s - start_s for start_s, end_s in breaths.unscored_s)
    if not unscored_s:
        return ""
    if out and unscored_path(out).is_file():
        where = f"listed in {unscored_path(out)}"
    elif out or page:
        where = "the editor shows them"
    else:
        where = "use --out to keep the list of them"
    why = "with no usable CO2" if breaths.origin == "capnogram" else "where breaths are unknown"
    return f" Stretches {why} ({unscored_s:.0f} s) are not scored: {where}."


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


def annotate_folder(
    source: Path,
    out: Path,
    options: AnnotationOptions,
    *,
    recursive: bool,
    overwrite: bool,
    jobs: int | None,
) -> tuple[list[Entry], list[tuple[PurePosixPath, str]]]:
    """Give each recording a reference, an offline editor and a row in the manifest of `out`.

    What `out` has already stays, and every page is written anew to show its reference. With
    `overwrite`, the references that no person has saved are made anew too.

    Returns:
        The recordings that were annotated, and the name of each other one with why it failed.
    """
    as_detector(options.model)
    is_label_folder = out.is_dir() and find_manifest(out) is not None
    with claim_folder(out, overwrite or is_label_folder):
        entries = plan_entries(source, out, options, recursive)
        inputs = [options.model, *(entry.row.recording for entry in entries)]
        refuse_inputs(out, inputs, [MANIFEST, f"*{REFERENCE_SUFFIX}", "*.html"])
        job = (options, LabelFolder(out), overwrite)
        done, failed = for_each_entry(_annotate_one, job, entries, "Annotating", jobs)
        add_to_manifest(done, out)
    return done, [(PurePosixPath(entry.row.recording.name), why) for entry, why in failed]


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
    detector, log = as_detector(options.model), folder.flow_log(entry.name)
    draft = make_draft(
        recording, options, detector, delay_s=row.delay_s, earlier=earlier, flow_log=log
    )
    if earlier is None and not folder.annotators(entry.name):
        write_reference(path, draft.reference, list_unscored=False)
    page = render_offline_editor(draft, row.recording.name, path.name)
    write_text(folder.path / f"{entry.name}.html", page)
