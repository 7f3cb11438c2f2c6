"""vdnet annotate: reference breaths, and the editor to correct them in."""

from __future__ import annotations

import sys
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.errors import VdnetError

if TYPE_CHECKING:
    from vdnet.recording import Reference
    from vdnet.runtime.workers import Failure
    from vdnet.tools.labelling.manifest import Entry

EXAMPLE = "vdnet annotate case.json --out case-breaths.csv --page case.html"


def command(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE|FOLDER",
            help="A recording, CO2 alone, or a folder of recordings.",
            show_default=False,
        ),
    ],
    delay: options.Delay = "auto",
    rule: options.CapnogramRule = "adaptive",
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE|FOLDER",
            help="A CSV file; for a folder, a folder. Default: standard output.",
        ),
    ] = None,
    page: Annotated[
        Path | None, Option(metavar="FILE.html", help="Write an offline editor. It needs no CO2.")
    ] = None,
    reference: Annotated[
        Path | None,
        Option(metavar="FILE", help="Take the breaths from a flow log or an earlier reference."),
    ] = None,
    offset: options.Offset = None,
    model: options.DetectorFile = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.pdf|png", help="Draw the breaths over the signals.")
    ] = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Make a reference from the capnogram or a flow log, and an offline page to correct it in."""
    from vdnet.data.io.folder import as_folder
    from vdnet.data.io.reader import Reading
    from vdnet.tools.labelling.annotate import AnnotationOptions, annotate_file, annotate_folder

    request = AnnotationOptions(Reading(**reading), rule, delay, model, offset)
    folder = as_folder(file)
    if folder.is_dir():
        if out is None or page or plot or reference:
            raise VdnetError(
                f"{file} is a folder. Give --out a folder for its references, pages and manifest, "
                "and leave out --page, --plot and --reference."
            )
        results = annotate_folder(
            folder, out, request, recursive=recursive, overwrite=overwrite, jobs=jobs
        )
        return _report_folder(results, out)

    breaths, summary = annotate_file(
        file, request, out=out, page=page, plot=plot, reference_file=reference, overwrite=overwrite
    )
    summary += _unscored_note(breaths, out, page)
    if page:
        summary += f" Open {page} in a browser."
    print(summary, file=sys.stderr)


def _unscored_note(breaths: Reference, out: Path | None, page: Path | None) -> str:
    """Say how much time is not scored and where it is listed; "" if all is scored."""
    from vdnet.data.references.files import unscored_path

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


def _report_folder(results: list[tuple[Entry, Failure | None]], out: Path) -> None:
    from vdnet.data.io.folder import report_failures

    done = [entry for entry, failure in results if failure is None]
    failed = [
        (PurePosixPath(entry.row.recording.name), failure.message)
        for entry, failure in results
        if failure is not None
    ]
    if done:
        print(
            f"Annotated {len(done)} of {len(results)} recordings in {out}, "
            f"{sum(entry.is_new for entry in done)} of them new. Check the patient column of its "
            f"manifest, which decides the folds. Correct the breaths with: vdnet label {out}"
        )
    report_failures(failed, f"{len(failed)} of {len(results)} recordings were not annotated.")
