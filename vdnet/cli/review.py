"""vdnet review: compressions, pauses and ventilations of a whole resuscitation."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options


def command(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A recording, a folder of them, or a manifest.", show_default=False
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report and its tables.")],
    start: Annotated[
        str | None,
        Option(metavar="TIME", help="Review from here, as 805 or 13:25 on the recording's clock."),
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Review up to here.")] = None,
    exclude: Annotated[
        list[str] | None,
        Option(metavar="START-END", help="Leave out a return of circulation. Can be repeated."),
    ] = None,
    airway: Annotated[
        str | None, Option(metavar="TIME", help="When an advanced airway was placed.")
    ] = None,
    reference: Annotated[
        str | None,
        Option(metavar="FILE|capnogram", help="Take the breaths from here, not the detector."),
    ] = None,
    model: options.DetectorFile = None,
    pause_model: Annotated[
        Path | None,
        Option(metavar="FILE.onnx", help="From train-pauses. Default: the shipped one."),
    ] = None,
    compressions: Annotated[
        str, Option(metavar="forest|emd", help="`emd` is the detector of Alonso et al.")
    ] = "forest",
    hyperventilation: Annotated[
        float, Option(metavar="PER_MIN", help="Rates above this count as hyperventilation.")
    ] = 12.0,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Write an offline report of a resuscitation; for a folder, also one row for each case."""
    from vdnet.cpr.headlines import headlines, sources, trial_headlines
    from vdnet.cpr.manifest import Entry, manifest_columns
    from vdnet.datasets.folders import report_failures
    from vdnet.io.folder import as_folder
    from vdnet.io.reader import Reading
    from vdnet.timeline.clock import parse_span, parse_time
    from vdnet.workers import Failure
    from vdnet.workflows.review import CASES_FILE, Request, review_file, review_many

    start_s, end_s, airway_s = (None if t is None else parse_time(t) for t in (start, end, airway))
    spans_s = tuple(map(parse_span, exclude or ()))
    data = as_folder(file)
    entry = Entry(data, Reading(**reading), None, start_s, end_s, spans_s, airway_s, reference)
    request = Request(model, pause_model, compressions, hyperventilation)
    if not data.is_dir() and not manifest_columns(data):
        summary = review_file(entry, out, request, overwrite)
        for line in (*headlines(summary), *trial_headlines(summary)):
            print(f"{line.label}: {line.value}" + (f" ({line.detail})" if line.detail else ""))
        if summary["notes"]:
            print(f"Note: {summary['notes']}")
        print(sources(summary))
        print(f"Report: {out / 'report.html'}")
        return
    results = review_many(entry, out, request, recursive=recursive, overwrite=overwrite, jobs=jobs)
    failed = [(path, result.message) for path, result in results if isinstance(result, Failure)]
    print(f"Reviewed {len(results) - len(failed)} of {len(results)} recordings: {out / CASES_FILE}")
    report_failures(
        failed,
        f"{len(failed)} of {len(results)} recordings in {file} could not be reviewed. "
        f"The error column of {out / CASES_FILE} says why.",
    )
