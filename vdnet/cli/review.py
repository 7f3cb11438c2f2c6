"""vdnet review: compressions, pauses and ventilations of a whole resuscitation."""

from pathlib import Path, PurePosixPath
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options

EXAMPLE = "vdnet review case.json --out review/ --exclude 13:25-36:48"


def command(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE|FOLDER",
            help="A recording, a folder of them, or a manifest.",
            show_default=False,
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
        Option(metavar="FILE.onnx", help="A file from train-pauses, or `shipped` (the default)."),
    ] = None,
    compressions: Annotated[
        str,
        Option(
            metavar="forest|emd", help="The compression detector. `emd` is that of Alonso et al."
        ),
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
    from vdnet.data.io.folder import as_folder, report_failures
    from vdnet.data.io.reader import Reading
    from vdnet.tools.review import many_cases
    from vdnet.tools.review.headlines import headlines, sources, trial_headlines
    from vdnet.tools.timeline.clock import parse_span, parse_time

    data = as_folder(file)
    entry = many_cases.Entry(
        data,
        Reading(**reading),
        options={
            "model": model,
            "pause_model": pause_model,
            "compressions": compressions,
            "hyperventilation_above_per_min": hyperventilation,
        },
        start_s=None if start is None else parse_time(start),
        end_s=None if end is None else parse_time(end),
        airway_s=None if airway is None else parse_time(airway),
        exclude=tuple(map(parse_span, exclude or ())),
        reference=reference,
    )
    if not data.is_dir() and not many_cases.manifest_columns(data):
        summary = many_cases.review_entry(overwrite, (entry, out))
        for line in (*headlines(summary), *trial_headlines(summary)):
            detail = f" ({line.detail})" if line.detail else ""
            print(f"{line.label}: {line.value}{detail}")
        if summary["notes"]:
            print(f"Note: {summary['notes']}")
        print(sources(summary))
        print(f"Report: {out / 'report.html'}")
        return
    rows = many_cases.review_many(entry, out, recursive=recursive, overwrite=overwrite, jobs=jobs)
    failed = [(PurePosixPath(row["recording"]), row["error"]) for row in rows if "error" in row]
    table = out / many_cases.CASES_FILE
    print(f"Reviewed {len(rows) - len(failed)} of {len(rows)} recordings: {table}")
    report_failures(
        failed,
        f"{len(failed)} of {len(rows)} recordings in {file} could not be reviewed. "
        f"The error column of {table} says why.",
    )
