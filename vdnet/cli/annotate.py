"""vdnet annotate: reference breaths, and the editor to correct them in."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.errors import VdnetError

EXAMPLE = "vdnet annotate case.json --out case-breaths.csv --page case.html"


def command(
    file: Annotated[
        Path,
        Argument(metavar="FILE|FOLDER", help="A recording, CO2 alone, or a folder of recordings."),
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
    from vdnet.data.io.folder import as_folder, report_failures
    from vdnet.data.io.reader import Reading
    from vdnet.tools.labelling.annotate import annotate_file, annotate_folder
    from vdnet.tools.labelling.editor import AnnotationOptions

    request = AnnotationOptions(Reading(**reading), rule, delay, model, offset)
    folder = as_folder(file)
    if folder.is_dir():
        if out is None or page or plot or reference:
            raise VdnetError(
                f"{file} is a folder. Give --out a folder for its references, pages and manifest, "
                "and leave out --page, --plot and --reference."
            )
        done, failed = annotate_folder(
            folder, out, request, recursive=recursive, overwrite=overwrite, jobs=jobs
        )
        total = len(done) + len(failed)
        if done:
            print(
                f"Annotated {len(done)} of {total} recordings in {out}, "
                f"{sum(entry.is_new for entry in done)} of them new. Check the patient column of "
                "its manifest, which decides the folds. "
                f"Correct the breaths with: vdnet label {out}"
            )
        return report_failures(failed, f"{len(failed)} of {total} recordings were not annotated.")

    summary = annotate_file(
        file, request, out=out, page=page, plot=plot, reference_file=reference, overwrite=overwrite
    )
    print(summary + (f" Open {page} in a browser." if page else ""), file=sys.stderr)
