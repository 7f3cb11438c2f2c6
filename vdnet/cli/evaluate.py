"""vdnet evaluate."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options

EXAMPLE = "vdnet evaluate my-data/ --model mine.onnx --out scores/"


def command(
    data: Annotated[
        Path,
        Argument(
            metavar="DATA",
            help="A manifest, a folder of labelled recordings, BIDMC, or the Paris set.",
        ),
    ],
    model: options.DetectorFile = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write a report there.")] = None,
    min_volume: options.MinVolume = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    offset: options.Offset = None,
    live: Annotated[
        bool, Option("--live", help="Score the breaths of `detect --live`, and give their delay.")
    ] = False,
    **reading: Any,
) -> None:
    """Score a fixed detector on a dataset."""
    from vdnet.harness.evaluate import evaluate
    from vdnet.harness.report.terminal import show

    result = evaluate(
        data,
        model,
        out=out,
        overwrite=overwrite,
        jobs=jobs,
        min_volume_ml=min_volume,
        recursive=recursive,
        offset_s=offset,
        live=live,
        **reading,
    )
    show(result.summary)
    if out:
        print(f"\nResults: {out} (open its report.html)")
